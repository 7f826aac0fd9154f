//! Which drives have which quirks.
//!
//! The facts are those that Linux 6.12 (`drivers/nvme/host/pci.c`) and SPDK 26
//! (`lib/nvme/nvme_quirks.c`) record. Quirks of features that Ballast does not use, such as
//! interrupts, power states and SGLs on PCIe, are left out.

use super::set::{Quirk, Quirks};
use crate::nvme::{identify, text};

const ADATA: u16 = 0x1cc1;
const APPLE: u16 = 0x106b;
const CNEX: u16 = 0x1d1d;
const CRUCIAL: u16 = 0xc0a9;
const HGST: u16 = 0x1c58;
const INNOGRIT: u16 = 0x1dbe;
const INTEL: u16 = 0x8086;
const KINGSTON: u16 = 0x2646;
const LEXAR: u16 = 0x1d97;
const MARVELL: u16 = 0x1b4b;
const MAXIO: u16 = 0x1e4b;
const MEMBLAZE: u16 = 0x1c5f;
const MICRON: u16 = 0x1344;
const MICROSOFT: u16 = 0x1414;
const NETAC: u16 = 0x1f40;
const PHISON: u16 = 0x1987;
const REALTEK: u16 = 0x10ec;
const RED_HAT: u16 = 0x1b36;
const SAMSUNG: u16 = 0x144d;
const SANDISK: u16 = 0x15b7;
const SEAGATE: u16 = 0x1bb1;
const SILICON_MOTION: u16 = 0x126f;
const SK_HYNIX: u16 = 0x1c5c;
const UMIS: u16 = 0x1cc4;
const VIRTUALBOX: u16 = 0x80ee;

/// The PCI vendors that have a quirk, each with the device identifiers that do.
fn devices_with(quirk: Quirk) -> &'static [(u16, &'static [u16])] {
    match quirk {
        Quirk::BrokenWriteZeroes => &[
            // The P3100, and older versions of QEMU.
            (INTEL, &[0xf1a5, 0x5845]),
            (KINGSTON, &[0x5016, 0x5018, 0x501a, 0x501b, 0x501e, 0x502f]),
            (LEXAR, &[0x2263]),
            (PHISON, &[0x5019, 0x5021]),
            // The first is the PM1725a.
            (SAMSUNG, &[0xa822, 0xa809, 0xa80b]),
            // Skyhawk.
            (SANDISK, &[0x2001]),
            (SK_HYNIX, &[0x1504, 0x1d59]),
            (UMIS, &[0x6302, 0x6303]),
        ],
        Quirk::BogusIdentifiers => &[
            (ADATA, &[0x33f8, 0x5350]),
            (CRUCIAL, &[0x540a]),
            (INNOGRIT, &[0x5216, 0x5236]),
            // The P4500 and P4600, and older versions of QEMU.
            (INTEL, &[0x0a54, 0x5845]),
            (LEXAR, &[0x1d97, 0x2263, 0x2269]),
            (MAXIO, &[0x1001, 0x1002, 0x1202, 0x1602]),
            (MICRON, &[0x6001]),
            (NETAC, &[0x1202, 0x5236]),
            (PHISON, &[0x5012, 0x5016]),
            (REALTEK, &[0x5762, 0x5763, 0x5765]),
            // QEMU.
            (RED_HAT, &[0x0010]),
            (SAMSUNG, &[0xa802, 0xa80b]),
            (SILICON_MOTION, &[0x2262, 0x2263]),
            (SK_HYNIX, &[0x174a]),
        ],
        Quirk::NoDescriptorList => {
            &[(MARVELL, &[0x1092]), (SEAGATE, &[0x0100]), (SILICON_MOTION, &[0x2263])]
        }
        Quirk::BasicIdentify => &[(CNEX, &[0x1f1f]), (INTEL, &[0x5845])],
        Quirk::DelayBeforeReady => &[
            // The second is the SN200.
            (HGST, &[0x0003, 0x0023]),
            // PBlaze4.
            (MEMBLAZE, &[0x0540]),
            // The first two are the PM1725 and PM1725a.
            (SAMSUNG, &[0xa821, 0xa822, 0xa826]),
            // Nytro.
            (SEAGATE, &[0x0100]),
        ],
        // The P3500 to P3700, the P3520, and the P4500 and P4600.
        Quirk::DelayBeforeStart => &[(INTEL, &[0x0953, 0x0a53, 0x0a54])],
        Quirk::DelayAfterQueue => &[(VIRTUALBOX, &[0x4e56])],
        Quirk::WrongQueueSize => &[(SAMSUNG, &[0xa821, 0xa822])],
        Quirk::OneCommand => &[(APPLE, &[0x2001])],
        Quirk::PageAdminQueue => &[(MICROSOFT, &[0xb111])],
        Quirk::MediumPriority => &[(INTEL, &[0xf1a5])],
        Quirk::IgnoresFua => &[],
    }
}

pub(crate) fn of_pci_device(vendor: u16, device: u16) -> Quirks {
    let is_listed =
        |&(maker, devices): &(u16, &[u16])| maker == vendor && devices.contains(&device);
    Quirk::ALL.iter().fold(Quirks::default(), |quirks, &quirk| {
        quirks.with(quirk, devices_with(quirk).iter().any(is_listed))
    })
}

/// SPDK's target does not pass FUA on to its back ends, and nothing in the protocol shows that. So
/// only the targets that are known to honour FUA are believed.
pub(crate) fn of_target(controller: &identify::Controller) -> Quirks {
    // An operator can give SPDK's target any model name, but not another IEEE identifier.
    const SPDK: [u8; 3] = [0xe4, 0xd2, 0x5c];
    let is_known = matches!(&*text(&controller.mn), "Linux" | "Ballast") && controller.ieee != SPDK;
    Quirks::default().with(Quirk::IgnoresFua, !is_known)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::QuirkChange;

    #[test]
    fn a_drive_has_its_listed_quirks_as_changed_by_its_config() {
        use Quirk::{BrokenWriteZeroes, DelayBeforeReady, IgnoresFua, WrongQueueSize};
        let pm1725a = of_pci_device(0x144d, 0xa822);
        assert_eq!(pm1725a.to_vec(), [BrokenWriteZeroes, DelayBeforeReady, WrongQueueSize]);
        assert_eq!(of_pci_device(0x8086, 0xa822), Quirks::default());
        let changes = ["-broken-write-zeroes", " Ignores-FUA"].map(|text| text.parse().unwrap());
        let changed = pm1725a.changed_by(&changes).to_vec();
        assert_eq!(changed, [IgnoresFua, DelayBeforeReady, WrongQueueSize]);
        let message = "no-fua".parse::<QuirkChange>().unwrap_err().to_string();
        assert!(message.contains("\"no-fua\"") && message.contains("ignores-fua"), "{message}");
    }
}
