//! The Diffie-Hellman group, and the proofs that each side gives.

use crypto_bigint::modular::{MontyForm, MontyParams};
use crypto_bigint::{Odd, U256, U2048};
use subtle::ConstantTimeEq;

use super::Parties;
use super::hash::Hash;

pub const GROUP_NONE: u8 = 0;
pub const GROUP_FFDHE2048: u8 = 1;

/// From RFC 7919. The generator is 2.
const FFDHE2048: Odd<U2048> = Odd::<U2048>::from_be_hex(concat!(
    "FFFFFFFFFFFFFFFFADF85458A2BB4A9AAFDC5620273D3CF1D8B9C583CE2D3695",
    "A9E13641146433FBCC939DCE249B3EF97D2FE363630C75D8F681B202AEC4617A",
    "D3DF1ED5D5FD65612433F51F5F066ED0856365553DED1AF3B557135E7F57C935",
    "984F0C70E0E68B77E2A689DAF3EFE8721DF158A136ADE73530ACCA4F483A797A",
    "BC0AB182B324FB61D108A94BB2C8E3FBB96ADAB760D7F4681D4F42A3DE394DF4",
    "AE56EDE76372BB190B07A7C8EE0A6D709E02FCE1CDF7E2ECC03404CD28342F61",
    "9172FE9CE98583FF8E4F1232EEF28183C3FE3B1B4C6FAD733BB5FCBC2EC22005",
    "C58EF1837D1683B2C6F34A26C1B2EFFA886B423861285C97FFFFFFFFFFFFFFFF",
));

fn random(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// One side's private exponent. RFC 7919 asks for at least 225 bits in this group.
pub struct Exponent(U256);

impl Exponent {
    pub fn random() -> Self {
        Self(U256::from_be_slice(&random(U256::BYTES)))
    }

    pub fn public_value(&self) -> Vec<u8> {
        self.raise(&U2048::from_u8(2))
    }

    /// Refuses the values that would fix the result whatever the exponent.
    pub fn shared_key(&self, peer: &[u8]) -> Option<Vec<u8>> {
        let peer = (peer.len() == U2048::BYTES).then(|| U2048::from_be_slice(peer))?;
        (peer > U2048::ONE && peer < FFDHE2048.wrapping_sub(&U2048::ONE)).then(|| self.raise(&peer))
    }

    fn raise(&self, base: &U2048) -> Vec<u8> {
        let base = MontyForm::new(base, MontyParams::new_vartime(FFDHE2048));
        base.pow(&self.0).retrieve().to_be_bytes().into()
    }
}

pub struct Challenge {
    pub value: Vec<u8>,
    pub sequence: u32,
}

impl Challenge {
    pub fn random(hash: Hash) -> Self {
        // A sequence number of 0 has a meaning of its own.
        let sequence = random(4).into_iter().fold(0, |high, low| high << 8 | u32::from(low)).max(1);
        Self { value: random(hash.len()), sequence }
    }
}

/// What both proofs of one exchange depend on.
pub struct Session<'a> {
    pub parties: &'a Parties,
    pub hash: Hash,
    pub transaction: u16,
    pub shared_key: Option<Vec<u8>>,
}

impl Session<'_> {
    pub fn host_proof(&self, challenge: &Challenge) -> Vec<u8> {
        let Parties { host_nqn, subsystem_nqn, host_secret, .. } = self.parties;
        self.proof(&host_secret.key_for(host_nqn), challenge, ["HostHost", host_nqn, subsystem_nqn])
    }

    pub fn controller_proof(&self, challenge: &Challenge) -> Option<Vec<u8>> {
        let Parties { host_nqn, subsystem_nqn, controller_secret, .. } = self.parties;
        let key = controller_secret.as_ref()?.key_for(subsystem_nqn);
        Some(self.proof(&key, challenge, ["Controller", subsystem_nqn, host_nqn]))
    }

    fn proof(&self, key: &[u8], challenge: &Challenge, names: [&str; 3]) -> Vec<u8> {
        let [role, prover, verifier] = names.map(str::as_bytes);
        let value = match &self.shared_key {
            Some(shared) => &self.hash.hmac(&self.hash.digest(shared), &[&challenge.value]),
            None => &challenge.value,
        };
        let (sequence, transaction) =
            (challenge.sequence.to_le_bytes(), self.transaction.to_le_bytes());
        // The first zero says that no secure channel follows; the second ends the prover's name.
        self.hash.hmac(key, &[value, &sequence, &transaction, &[0], role, prover, &[0], verifier])
    }
}

/// Takes the same time wherever the two differ.
pub fn proofs_match(given: &[u8], expected: &[u8]) -> bool {
    given.ct_eq(expected).into()
}
