//! What a remote namespace is and can do.

use hugepages::MAX_BUF;
use zerocopy::{FromBytes, IntoBytes};

use super::error::TcpError;
use super::link::{Link, MAX_DEPTH};
use crate::host::{Identity, Offers};
use crate::nvme::register::Capabilities;
use crate::nvme::{self, Sqe, identify};
use crate::quirk::{self, Quirk, Quirks};
use crate::{DriveInfo, QuirkChange, TcpUri};

/// As much as one Write Zeroes can name with the smallest blocks.
const MAX_ZEROES: u32 = 32 << 20;

/// What an I/O queue must know. Lengths are in bytes.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) nsid: u32,
    pub(super) sector_shift: u8,
    pub(super) size: u64,
    pub(super) depth: usize,
    pub(super) max_transfer: u32,
    pub(super) max_zeroes: u32,
    pub(super) max_deallocate: u32,
    pub(super) in_capsule: u32,
}

pub(super) struct Namespace {
    pub(super) info: DriveInfo,
    pub(super) limits: Limits,
    pub(super) offers: Offers,
    pub(super) identity: Identity,
    pub(super) controller: Box<identify::Controller>,
}

fn identify<T: FromBytes + IntoBytes>(admin: &mut Link, cns: u8, nsid: u32) -> Result<T, TcpError> {
    let mut data = T::new_zeroed();
    admin.run("Identify", Sqe::identify(cns, nsid), data.as_mut_bytes())?;
    Ok(data)
}

/// For a structure that old targets do not have. It is all zeros if the target refuses.
fn identify_if_known<T: FromBytes + IntoBytes>(
    admin: &mut Link,
    cns: u8,
    nsid: u32,
) -> Result<T, TcpError> {
    match identify(admin, cns, nsid) {
        Err(TcpError::Refused { .. }) => Ok(T::new_zeroed()),
        result => result,
    }
}

fn find(
    admin: &mut Link,
    controller: &identify::Controller,
    nsid: u32,
    quirks: Quirks,
) -> Result<(identify::Namespace, Identity), TcpError> {
    let namespace: identify::Namespace = identify(admin, identify::NAMESPACE, nsid)
        .map_err(|cause| TcpError::NoNamespace { nsid, cause: Box::new(cause) })?;
    if namespace.nsze == 0 {
        return Err(TcpError::InactiveNamespace { nsid });
    }
    let mut descriptors = [0; identify::LEN];
    if Identity::wants_descriptors(quirks) {
        descriptors = identify_if_known(admin, identify::NAMESPACE_DESCRIPTORS, nsid)?;
    }
    Ok((namespace, Identity::new(controller, &namespace, &descriptors, quirks)))
}

impl Namespace {
    pub(super) fn describe(
        admin: &mut Link,
        uri: &TcpUri,
        cap: Capabilities,
        changes: &[QuirkChange],
    ) -> Result<Self, TcpError> {
        let controller: identify::Controller = identify(admin, identify::CONTROLLER, 0)?;
        let quirks = quirk::of_target(&controller).changed_by(changes);
        let (namespace, identity) = find(admin, &controller, uri.nsid, quirks)?;
        let format = namespace.format();
        if !matches!(format.lbads, 9 | 12) || format.ms != 0 {
            return Err(TcpError::BlockFormat);
        }
        let sector: u32 = 1 << format.lbads;
        let size = namespace.nsze.checked_mul(sector.into()).ok_or(TcpError::ImpossibleSize)?;
        let mut nvm = identify::NvmController::default();
        if !quirks.has(Quirk::BasicIdentify) {
            nvm = identify_if_known(admin, identify::COMMAND_SET_CONTROLLER, 0)?;
        }
        let pages = |power: u8, most: u32| match power {
            1..=20 => (cap.min_page_size() << power).min(most.into()) as u32,
            _ => most,
        };
        let capsule = controller.ioccsz.saturating_mul(16).saturating_sub(size_of::<Sqe>() as u32);
        let outstanding = match controller.maxcmd {
            _ if quirks.has(Quirk::OneCommand) => 1,
            0 => MAX_DEPTH,
            most => most.into(),
        };
        let limits = Limits {
            nsid: uri.nsid,
            sector_shift: format.lbads,
            size,
            depth: (cap.max_queue_entries() as usize - 1).min(outstanding).clamp(1, MAX_DEPTH),
            max_transfer: pages(controller.mdts, MAX_BUF as u32),
            max_zeroes: pages(nvm.wzsl, MAX_ZEROES),
            max_deallocate: if nvm.dmrsl == 0 {
                u32::MAX
            } else {
                nvm.dmrsl.saturating_mul(sector)
            },
            in_capsule: if controller.icdoff == 0 { capsule } else { 0 },
        };
        let offers = Offers::new(&controller, &namespace, quirks);
        let info = DriveInfo {
            size,
            sector,
            model: nvme::text(&controller.mn),
            serial: nvme::text(&controller.sn),
            firmware: nvme::text(&controller.fr),
            domains: vec![format!("remote:{}", uri.host)],
            notes: offers.notes().collect(),
            persistent: true,
        };
        Ok(Self { info, limits, offers, identity, controller: Box::new(controller) })
    }

    /// Fails unless the target still has this namespace under its number. `changed` is as for
    /// [`Identity::confirm`].
    pub(super) fn confirm(&self, admin: &mut Link, changed: bool) -> Result<(), TcpError> {
        let (_, now) = find(admin, &self.controller, self.limits.nsid, self.offers.quirks)?;
        Ok(self.identity.confirm(&now, changed)?)
    }
}
