//! ISA-L's erasure code, loaded at run time so that no build needs the library.

use std::ffi::c_int;

use ballast::parity::{MAX_DATA, MAX_PARITY};
use libloading::Library;

type Generate = unsafe extern "C" fn(*mut u8, c_int, c_int);
type Invert = unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int;
type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *mut *mut u8);

pub struct Isal {
    generate: Generate,
    invert: Invert,
    init_tables: InitTables,
    encode: Encode,
    _library: Library,
}

/// Rows of `k` coefficients, expanded for the SIMD kernels.
pub struct Tables(Vec<u8>);

const TABLE_BYTES_PER_COEFFICIENT: usize = 32;

impl Isal {
    pub fn load() -> Result<Self, libloading::Error> {
        // SAFETY: the library has no initialisers, and the types are those of `erasure_code.h`.
        unsafe {
            let library = Library::new("libisal.so.2")?;
            Ok(Self {
                generate: *library.get(b"gf_gen_cauchy1_matrix")?,
                invert: *library.get(b"gf_invert_matrix")?,
                init_tables: *library.get(b"ec_init_tables")?,
                encode: *library.get(b"ec_encode_data")?,
                _library: library,
            })
        }
    }

    pub fn encoder(&self, k: usize, m: usize) -> Tables {
        self.tables(k, &self.generator(k, m)[k * k..])
    }

    /// Computes the data shards `lost` from the `k` shards `survivors`.
    pub fn decoder(&self, m: usize, survivors: &[usize], lost: &[usize]) -> Tables {
        let k = survivors.len();
        let pick = |matrix: &[u8], rows: &[usize]| -> Vec<u8> {
            rows.iter().flat_map(|row| &matrix[row * k..][..k]).copied().collect()
        };
        let mut square = pick(&self.generator(k, m), survivors);
        let mut inverse = vec![0; k * k];
        // SAFETY: both matrices are k by k.
        let status = unsafe { (self.invert)(square.as_mut_ptr(), inverse.as_mut_ptr(), k as _) };
        assert_eq!(status, 0, "a Cauchy matrix has an inverse");
        self.tables(k, &pick(&inverse, lost))
    }

    pub fn apply(&self, Tables(tables): &Tables, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let (len, k, rows) = (sources[0].len(), sources.len(), outputs.len());
        assert_eq!(tables.len(), k * rows * TABLE_BYTES_PER_COEFFICIENT);
        let mut from = [std::ptr::null(); MAX_DATA];
        let mut to = [std::ptr::null_mut(); MAX_PARITY];
        sources.iter().enumerate().for_each(|(i, source)| from[i] = source[..len].as_ptr());
        outputs.iter_mut().enumerate().for_each(|(i, out)| to[i] = out[..len].as_mut_ptr());
        // SAFETY: there are k sources and `rows` outputs of `len` bytes, and tables to match.
        unsafe {
            (self.encode)(
                len as _,
                k as _,
                rows as _,
                tables.as_ptr(),
                from.as_ptr(),
                to.as_mut_ptr(),
            );
        }
    }

    fn generator(&self, k: usize, m: usize) -> Vec<u8> {
        let mut matrix = vec![0; (k + m) * k];
        // SAFETY: the matrix has k + m rows of k.
        unsafe { (self.generate)(matrix.as_mut_ptr(), (k + m) as _, k as _) };
        matrix
    }

    fn tables(&self, k: usize, rows: &[u8]) -> Tables {
        let mut tables = vec![0; rows.len() * TABLE_BYTES_PER_COEFFICIENT];
        // SAFETY: the tables have the documented size for that many coefficients.
        unsafe {
            (self.init_tables)(k as _, (rows.len() / k) as _, rows.as_ptr(), tables.as_mut_ptr())
        };
        Tables(tables)
    }
}
