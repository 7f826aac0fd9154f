//! A small NVMe/TCP target with awkward limits, which can be told to misbehave.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::drivers::nvme::pdu::{self, Common, Framing, Transfer};
use crate::drivers::nvme::register::{self, Capabilities};
use crate::drivers::nvme::{
    Cqe, Sgl, Sqe, Status, admin, fabrics, feature, identify, io as opcode, log, padded,
};
use crate::rig::{SIZE, wait_until};

const MAX_TRANSFER: usize = 64 << 10;
const MAX_H2C: u32 = 20 << 10;
/// How much each R2T asks for, and each C2H PDU carries.
const STEP: usize = 12 << 10;
const ALIGNMENT: u8 = 17;

/// Changes the bytes of an answer to an I/O command.
pub type Tamper = Box<dyn FnMut(&mut Vec<u8>) + Send>;

/// Gives the status field for an I/O command, or nothing to let it run.
pub type Refusal = Box<dyn FnMut(&Sqe) -> Option<u16> + Send>;

#[derive(Default)]
pub struct State {
    /// No in-capsule data, no Write Zeroes, a short queue, and reads that end with their data.
    pub frugal: bool,
    /// Sends I/O answers a few bytes at a time.
    pub dribble: bool,
    pub nguid: u8,
    pub tamper: Option<Tamper>,
    pub ignores_keep_alive: bool,
    pub keep_alives: usize,
    /// Writes are taken, but neither done nor answered.
    pub holds_writes: bool,
    pub held: usize,
    pub model: &'static str,
    pub has_cache: bool,
    /// What Identify says of Write Zeroes: whether it may deallocate, and its limit.
    pub dlfeat: u8,
    pub wzsl: u8,
    pub lies_about_zeroing: bool,
    pub refusal: Option<Refusal>,
    /// How many I/O queues it grants.
    pub queues: u16,
    pub gives_notices: bool,
    /// The namespace in the log of changed ones, or 0.
    pub changed: u32,
    /// Every I/O command that it has taken.
    pub seen: Vec<Sqe>,
    pub data: Vec<u8>,
    /// The connection of an event request, and the answer that it is to get.
    event_request: Option<(TcpStream, Vec<u8>)>,
    sockets: Vec<TcpStream>,
}

#[derive(Clone)]
pub struct Mock {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Mock {
    pub fn start(host: &str) -> io::Result<Self> {
        let listener = TcpListener::bind((host, 0))?;
        let state = State { data: vec![0; SIZE as usize], nguid: 1, queues: 4, ..State::default() };
        let mock = Self { address: listener.local_addr()?, state: Arc::new(Mutex::new(state)) };
        let served = mock.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().map(Result::unwrap) {
                socket.set_nodelay(true).unwrap();
                served.state().sockets.push(socket.try_clone().unwrap());
                let (mock, writes) = (served.clone(), HashMap::new());
                let mut peer =
                    Peer { mock, socket, framing: Framing::default(), qid: 0, ready: 0, writes };
                std::thread::spawn(move || {
                    while peer.serve().is_ok() {}
                    if peer.mock.state().held == 0 {
                        let _ = peer.socket.shutdown(Shutdown::Both);
                    }
                });
            }
        });
        Ok(mock)
    }

    pub fn uri(&self, query: &str) -> String {
        format!("nvme-tcp://{}/nqn.2026-12.test:mock?{query}", self.address)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Waits until the host has an event request here, and answers it.
    pub fn announce_change(&self, nsid: u32) {
        wait_until("the host asks for events", || self.state().event_request.is_some());
        let mut state = self.state();
        state.changed = nsid;
        let (mut socket, notice) = state.event_request.take().unwrap();
        socket.write_all(&notice).unwrap();
    }

    pub fn cut(&self) {
        self.state().sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

struct Peer {
    mock: Mock,
    socket: TcpStream,
    framing: Framing,
    qid: u16,
    ready: u64,
    /// Commands that wait for data, and what has come.
    writes: HashMap<u16, (Sqe, Vec<u8>)>,
}

fn parse<T: FromBytes>(bytes: &[u8]) -> T {
    T::read_from_prefix(bytes).unwrap().0
}

impl Peer {
    /// A PDU that breaks the rules ends the connection, which fails the test.
    fn serve(&mut self) -> io::Result<()> {
        let mut bytes = vec![0; size_of::<Common>()];
        self.socket.read_exact(&mut bytes)?;
        let Common { kind, hlen, pdo, plen, .. } = parse(&bytes);
        bytes.resize(plen as usize, 0);
        self.socket.read_exact(&mut bytes[size_of::<Common>()..])?;
        if kind == pdu::IC_REQUEST {
            let digests = parse::<pdu::Initialize>(&bytes).digests;
            let common = self.framing.common::<pdu::Initialize>(pdu::IC_RESPONSE, 0, 0);
            self.framing.digests = digests;
            let granted = pdu::Initialize {
                common,
                digests,
                pda: ALIGNMENT,
                limit: MAX_H2C,
                ..Default::default()
            };
            return self.socket.write_all(granted.as_bytes());
        }
        let (header, rest) = bytes.split_at(hlen.into());
        let (data, digest) = match pdo {
            0 => (&[][..], &[][..]),
            _ => bytes[pdo.into()..]
                .split_at(plen as usize - usize::from(pdo) - self.framing.data_digest_len()),
        };
        let lawful = pdo.is_multiple_of((ALIGNMENT + 1) * 4)
            && pdu::digest(header).starts_with(&rest[..self.framing.header_digest_len()])
            && pdu::digest(data).starts_with(digest)
            && data.len() <= MAX_H2C as usize;
        let (sqe, mut received) = match kind {
            pdu::COMMAND => (parse::<pdu::Command>(header).sqe, Vec::new()),
            _ => self.writes.remove(&parse::<Transfer>(header).cid).unwrap(),
        };
        if !lawful || sqe.sgl().len as usize > MAX_TRANSFER {
            return Err(io::ErrorKind::InvalidData.into());
        }
        received.extend_from_slice(data);
        let missing = sqe.sgl().len as usize - received.len();
        let mut answer = if sqe.opcode & 3 == 1 && sqe.sgl().kind == Sgl::TRANSPORT && missing > 0 {
            let r2t = self.transfer(pdu::R2T, 0, sqe.cid, received.len(), missing.min(STEP), &[]);
            self.writes.insert(sqe.cid, (sqe, received));
            r2t
        } else if self.qid == 0 {
            self.administer(sqe)
        } else {
            self.execute(sqe, &received)
        };
        let mut state = self.mock.state();
        let is_io = self.qid != 0 && sqe.opcode != fabrics::OPCODE;
        if let Some(tamper) = state.tamper.as_mut().filter(|_| is_io) {
            tamper(&mut answer);
        }
        let step = if state.dribble && is_io { 3 } else { usize::MAX };
        drop(state);
        answer.chunks(step).try_for_each(|part| self.socket.write_all(part))
    }

    fn administer(&mut self, sqe: Sqe) -> Vec<u8> {
        let mut state = self.mock.state();
        let frugal = state.frugal;
        let result = match (sqe.opcode, sqe.nsid as u8) {
            (fabrics::OPCODE, fabrics::CONNECT) => {
                self.qid = (sqe.cdw10 >> 16) as u16;
                if self.qid > state.queues {
                    return self.failure(sqe.cid, Status::CONNECT_INVALID_PARAMETERS.0 << 1);
                }
                1
            }
            (fabrics::OPCODE, fabrics::PROPERTY_SET) => {
                self.ready = (sqe.cdw12 & register::CC_ENABLE).into();
                0
            }
            (fabrics::OPCODE, _) if sqe.cdw11 == register::CSTS => self.ready,
            (fabrics::OPCODE, _) => Capabilities::new(if frugal { 8 } else { 128 }, 500).0,
            (admin::SET_FEATURES, _) if sqe.cdw10 as u8 == feature::NUMBER_OF_QUEUES => {
                u64::from(state.queues - 1) * 0x1_0001
            }
            (admin::SET_FEATURES, _) => 0,
            (admin::ASYNC_EVENT, _) => {
                state.event_request =
                    Some((self.socket.try_clone().unwrap(), self.response(sqe.cid, 0x04_0002)));
                return Vec::new();
            }
            (admin::GET_LOG_PAGE, _) if sqe.cdw10 as u8 == log::CHANGED_NAMESPACES => {
                return self.reply(sqe.cid, std::mem::take(&mut state.changed).as_bytes(), frugal);
            }
            _ if sqe.cdw10 as u8 == identify::COMMAND_SET_CONTROLLER => {
                return self.reply(sqe.cid, &[0, state.wzsl], frugal);
            }
            (admin::KEEP_ALIVE, _) if state.ignores_keep_alive => return Vec::new(),
            (admin::KEEP_ALIVE, _) => {
                state.keep_alives += 1;
                0
            }
            _ if sqe.cdw10 as u8 == identify::CONTROLLER => {
                let (ioccsz, zeroes) =
                    if frugal { (4, 0) } else { (4 + 512, identify::ONCS_WRITE_ZEROES) };
                let oncs = zeroes | identify::ONCS_DATASET_MANAGEMENT;
                let controller = identify::Controller {
                    sn: padded("S3RIAL", b' '),
                    mn: padded(state.model, b' '),
                    oaes: u32::from(state.gives_notices) << 8,
                    vwc: state.has_cache.into(),
                    mdts: 4,
                    ioccsz,
                    oncs,
                    ..Default::default()
                };
                return self.reply(sqe.cid, controller.as_bytes(), frugal);
            }
            _ if sqe.cdw10 as u8 == identify::NAMESPACE => {
                let mut namespace = identify::Namespace {
                    nsze: SIZE / 512,
                    nguid: [state.nguid; 16],
                    dlfeat: state.dlfeat,
                    ..Default::default()
                };
                namespace.lbaf[0].lbads = 9;
                return self.reply(sqe.cid, namespace.as_bytes(), frugal);
            }
            _ => 0,
        };
        self.response(sqe.cid, result)
    }

    fn execute(&self, sqe: Sqe, data: &[u8]) -> Vec<u8> {
        let mut state = self.mock.state();
        state.seen.push(sqe);
        if let Some(status) = state.refusal.as_mut().and_then(|refusal| refusal(&sqe)) {
            return self.failure(sqe.cid, status);
        }
        let start = sqe.lba() as usize * 512;
        let range = start..start + sqe.block_count() as usize * 512;
        match sqe.opcode {
            opcode::READ => return self.reply(sqe.cid, &state.data[range], state.frugal),
            opcode::WRITE if state.holds_writes => {
                state.held += 1;
                return Vec::new();
            }
            opcode::WRITE => state.data[range].copy_from_slice(data),
            opcode::WRITE_ZEROES if !state.frugal && !state.lies_about_zeroing => {
                state.data[range].fill(0)
            }
            _ => {}
        }
        self.response(sqe.cid, 0)
    }

    fn reply(&self, cid: u16, data: &[u8], ends_with_data: bool) -> Vec<u8> {
        let mut answer = Vec::new();
        let last = pdu::LAST | (u8::from(ends_with_data) * pdu::SUCCESS);
        for (part, offset) in data.chunks(2 * STEP).zip((0..).step_by(2 * STEP)) {
            let flags = if offset + part.len() == data.len() { last } else { 0 };
            answer.extend(self.transfer(pdu::C2H_DATA, flags, cid, offset, part.len(), part));
        }
        answer.extend(if ends_with_data { Vec::new() } else { self.response(cid, 0) });
        answer
    }

    fn response(&self, cid: u16, result: u64) -> Vec<u8> {
        let common = self.framing.common::<pdu::Response>(pdu::RESPONSE, 0, 0);
        self.frame(pdu::Response { common, cqe: Cqe { cid, result, ..Cqe::default() } }, &[])
    }

    fn failure(&self, cid: u16, status_phase: u16) -> Vec<u8> {
        let common = self.framing.common::<pdu::Response>(pdu::RESPONSE, 0, 0);
        self.frame(pdu::Response { common, cqe: Cqe { cid, status_phase, ..Cqe::default() } }, &[])
    }

    fn transfer(
        &self,
        kind: u8,
        flags: u8,
        cid: u16,
        offset: usize,
        len: usize,
        data: &[u8],
    ) -> Vec<u8> {
        let common = self.framing.common::<Transfer>(kind, flags, data.len());
        let (offset, len) = (offset as u32, len as u32);
        self.frame(Transfer { common, cid, offset, len, ..Transfer::default() }, data)
    }

    fn frame(&self, header: impl IntoBytes + Immutable, data: &[u8]) -> Vec<u8> {
        let header = header.as_bytes();
        let data_digest = if data.is_empty() { 0 } else { self.framing.data_digest_len() };
        let digests = (pdu::digest(header), pdu::digest(data));
        [header, &digests.0[..self.framing.header_digest_len()], data, &digests.1[..data_digest]]
            .concat()
    }
}
