//! The arithmetic of `reed-solomon-simd`: GF(2^16) in the Cantor basis.
//!
//! In that basis the values below 256 form a subfield, and it holds every coefficient of a code
//! with at most 256 shards. So coefficients are bytes, though the symbols have 16 bits.

use std::array;
use std::sync::LazyLock;

use reed_solomon_simd::engine::tables;

/// Bytes that are coded together: the low bytes of 32 symbols, then their high bytes.
pub const BLOCK: usize = 64;

fn scale(factor: u8, symbol: u16) -> u16 {
    let field = tables::get_exp_log();
    match factor {
        0 => 0,
        _ => tables::mul(symbol, field.log[usize::from(factor)], &field.exp, &field.log),
    }
}

pub fn multiply(a: u8, b: u8) -> u8 {
    scale(a, b.into()) as u8
}

pub fn inverse(a: u8) -> u8 {
    (1..=u8::MAX).find(|&b| multiply(a, b) == 1).expect("only zero has no inverse")
}

/// A linear map on bytes, as the images of the low and of the high nibble.
pub type NibbleMap = [[u8; 16]; 2];

/// Multiplication of a symbol by one coefficient:
/// `low' = direct(low) ^ spill(high)` and `high' = direct(high)`.
#[repr(align(64))]
pub struct Multiplier {
    pub direct: NibbleMap,
    pub spill: NibbleMap,
}

/// Indexed by coefficient.
pub type Multipliers = [Multiplier; 256];

pub fn multipliers() -> &'static Multipliers {
    static ALL: LazyLock<Multipliers> = LazyLock::new(|| {
        array::from_fn(|factor| {
            let images =
                |shift: u32| array::from_fn(|n| scale(factor as u8, (n as u16) << shift) as u8);
            Multiplier { direct: [0, 4].map(images), spill: [8, 12].map(images) }
        })
    });
    &ALL
}
