//! Bringing a remote controller up, and learning what its namespace is and can do.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use crc_fast::CrcAlgorithm;
use zerocopy::{FromBytes, IntoBytes};

use super::auth;
use super::error::TcpError;
use super::link::{Link, MAX_DEPTH};
use super::options::TcpOptions;
use crate::nvme::fabrics::{self, ConnectData};
use crate::nvme::register::{self, Capabilities};
use crate::nvme::{self, Sqe, Status, feature, identify, pdu};
use crate::{DriveInfo, TcpUri};

const ADMIN_ENTRIES: u16 = 32;
/// How long each step of connecting, and each keep-alive, may take at least.
const MIN_PATIENCE: Duration = Duration::from_secs(5);

/// What an I/O queue must know.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) nsid: u32,
    pub(super) sector_shift: u8,
    pub(super) size: u64,
    pub(super) depth: usize,
    pub(super) max_transfer: u32,
    pub(super) in_capsule: u32,
    pub(super) write_zeroes: bool,
    pub(super) deallocate: bool,
}

/// Opens the connections of one controller.
pub(super) struct Dialer {
    uri: TcpUri,
    options: TcpOptions,
    host_nqn: String,
    address: SocketAddr,
    controller: u16,
}

pub(super) struct Namespace {
    pub(super) info: DriveInfo,
    pub(super) limits: Limits,
    /// Differs between any two namespaces, as far as the target tells them apart.
    pub(super) identity: Vec<u8>,
}

impl Dialer {
    /// Returns the admin queue of a new controller, on the first of the host's addresses that
    /// works.
    pub(super) fn admin(uri: &TcpUri, options: &TcpOptions) -> Result<(Self, Link), TcpError> {
        let addresses =
            ((uri.host.as_str(), uri.port).to_socket_addrs()).map_err(TcpError::Resolve)?;
        let host_nqn = uri.host_nqn.clone().unwrap_or_else(default_host_nqn);
        let mut failure = TcpError::NoAddress;
        for address in addresses {
            let (uri, options, host_nqn) = (uri.clone(), options.clone(), host_nqn.clone());
            let mut dialer =
                Self { uri, options, host_nqn, address, controller: fabrics::ANY_CONTROLLER };
            match dialer.link() {
                Ok(mut link) => {
                    dialer.controller = dialer.join(&mut link, 0, ADMIN_ENTRIES)?;
                    return Ok((dialer, link));
                }
                Err(why) => failure = why,
            }
        }
        Err(failure)
    }

    pub(super) fn io_queue(&self, qid: u16, depth: usize) -> Result<Link, TcpError> {
        let mut link = self.link()?;
        self.join(&mut link, qid, depth as u16 + 1)?;
        Ok(link)
    }

    fn link(&self) -> Result<Link, TcpError> {
        let digests = (u8::from(self.uri.header_digest) * pdu::HEADER_DIGEST)
            | (u8::from(self.uri.data_digest) * pdu::DATA_DIGEST);
        Link::open(self.address, digests, self.uri.keep_alive.max(MIN_PATIENCE))
    }

    /// Returns the controller's identifier.
    fn join(&self, link: &mut Link, qid: u16, entries: u16) -> Result<u16, TcpError> {
        let Self { uri, host_nqn, .. } = self;
        let half = |algorithm| u128::from(crc_fast::checksum(algorithm, host_nqn.as_bytes()));
        let host_id = half(CrcAlgorithm::Crc64Nvme) << 64 | half(CrcAlgorithm::Crc64Xz);
        let data = ConnectData::new(host_id.to_le_bytes(), self.controller, &uri.nqn, host_nqn);
        let keep_alive = if qid == 0 { uri.keep_alive.as_millis() as u32 } else { 0 };
        let connect = fabrics::connect(qid, entries, keep_alive);
        let cqe = link.exchange(connect, data.as_bytes(), &mut [])?;
        match cqe.status() {
            Status::SUCCESS => {}
            Status::CONNECT_INVALID_HOST => {
                return Err(TcpError::HostNotAllowed { host_nqn: host_nqn.clone() });
            }
            status @ Status::CONNECT_INVALID_PARAMETERS if qid == 0 => {
                return Err(TcpError::UnknownSubsystem(status));
            }
            status => return Err(TcpError::QueueRefused { qid, status }),
        }
        if cqe.result & fabrics::CONNECT_AUTH_REQUIRED != 0 {
            auth::prove(link, uri, host_nqn, &self.options)?;
        } else if qid == 0 && auth::is_mutual(uri, &self.options) {
            return Err(TcpError::NoAuthentication);
        }
        Ok(cqe.result as u16)
    }

    /// Enables the controller, and asks it for I/O queues.
    pub(super) fn start(&self, admin: &mut Link) -> Result<Namespace, TcpError> {
        let cap = admin.run("reading CAP", fabrics::property_get(register::CAP), &mut [])?;
        let cap = Capabilities(cap);
        set_enabled(admin, true, cap.ready_timeout().max(MIN_PATIENCE))?;
        let namespace = describe(admin, &self.uri, cap)?;
        let wanted = self.options.queues.clamp(1, 0xfffe) as u32;
        let ask = Sqe::set_feature(feature::NUMBER_OF_QUEUES, (wanted - 1) * 0x1_0001);
        let granted = admin.run("asking for queues", ask, &mut [])? as u32;
        let granted = (granted & 0xffff).min(granted >> 16) + 1;
        if granted < wanted {
            return Err(TcpError::TooFewQueues { granted, wanted });
        }
        Ok(namespace)
    }
}

fn default_host_nqn() -> String {
    let name = std::fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("nqn.2026-12.io.ballast:host:{}", nvme::text(&name))
}

/// Returns once the controller has followed. Disabling it ends all its commands.
pub(super) fn set_enabled(
    admin: &mut Link,
    enabled: bool,
    limit: Duration,
) -> Result<(), TcpError> {
    let cc = register::CC_ENTRY_SIZES | (u32::from(enabled) * register::CC_ENABLE);
    admin.run("writing CC", fabrics::property_set(register::CC, cc), &mut [])?;
    let deadline = Instant::now() + limit;
    loop {
        let csts =
            admin.run("reading CSTS", fabrics::property_get(register::CSTS), &mut [])? as u32;
        if (csts & register::CSTS_READY != 0) == enabled {
            return Ok(());
        }
        if csts & register::CSTS_FATAL != 0 || Instant::now() > deadline {
            return Err(TcpError::Stuck { csts });
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn identify<T: FromBytes + IntoBytes>(admin: &mut Link, cns: u8, nsid: u32) -> Result<T, TcpError> {
    let mut data = T::new_zeroed();
    admin.run("Identify", Sqe::identify(cns, nsid), data.as_mut_bytes())?;
    Ok(data)
}

fn describe(admin: &mut Link, uri: &TcpUri, cap: Capabilities) -> Result<Namespace, TcpError> {
    let nsid = uri.nsid;
    let absent = |cause| TcpError::NoNamespace { nsid, cause: Box::new(cause) };
    let controller: identify::Controller = identify(admin, identify::CONTROLLER, 0)?;
    let namespace: identify::Namespace =
        identify(admin, identify::NAMESPACE, nsid).map_err(absent)?;
    if namespace.nsze == 0 {
        return Err(TcpError::InactiveNamespace { nsid });
    }
    let format = namespace.format();
    if !matches!(format.lbads, 9 | 12) || format.ms != 0 {
        return Err(TcpError::BlockFormat);
    }
    let size = namespace.nsze.checked_mul(1 << format.lbads).ok_or(TcpError::ImpossibleSize)?;
    let max_transfer = match controller.mdts {
        mdts @ 1..=20 => (cap.min_page_size() << mdts).min(hugepages::MAX_BUF as u64) as u32,
        _ => hugepages::MAX_BUF as u32,
    };
    let capsule = controller.ioccsz.saturating_mul(16).saturating_sub(size_of::<Sqe>() as u32);
    let outstanding = if controller.maxcmd == 0 { MAX_DEPTH } else { controller.maxcmd.into() };
    let limits = Limits {
        nsid,
        sector_shift: format.lbads,
        size,
        depth: (cap.max_queue_entries() as usize - 1).min(outstanding).clamp(1, MAX_DEPTH),
        max_transfer,
        in_capsule: if controller.icdoff == 0 { capsule } else { 0 },
        write_zeroes: controller.oncs & identify::ONCS_WRITE_ZEROES != 0,
        deallocate: controller.oncs & identify::ONCS_DATASET_MANAGEMENT != 0,
    };
    // Old targets have no descriptors. A broken connection shows in the next command.
    let descriptors: [u8; identify::LEN] =
        identify(admin, identify::NAMESPACE_DESCRIPTORS, nsid).unwrap_or([0; _]);
    let mut identity = [&namespace.nguid[..], &namespace.eui64, uuid(&descriptors)].concat();
    if identity.iter().all(|&byte| byte == 0) {
        identity = [&controller.sn[..], &controller.mn].concat();
    }
    let info = DriveInfo {
        size,
        sector: 1 << format.lbads,
        model: nvme::text(&controller.mn),
        serial: nvme::text(&controller.sn),
        firmware: nvme::text(&controller.fr),
        domains: vec![format!("remote:{}", uri.host)],
        notes: Vec::new(),
        persistent: true,
    };
    Ok(Namespace { info, limits, identity })
}

fn uuid(mut descriptors: &[u8]) -> &[u8] {
    const UUID: u8 = 3;
    while let [kind, len @ 1..=255, _, _, rest @ ..] = descriptors
        && let Some((value, next)) = rest.split_at_checked(usize::from(*len))
    {
        if *kind == UUID {
            return value;
        }
        descriptors = next;
    }
    &[]
}
