//! Times Ballast's parity and ISA-L's in turn, on the same buffers.
//!
//! Prints one line of JSON per case, in GB/s of source data, for `benches/compare.py parity`.

mod isal;

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use ballast::parity::Code;
use isal::Isal;
use memmap2::MmapMut;

/// Many short turns, so that both sides meet the same noise.
const PAIRS: usize = 25;
const TURN: Duration = Duration::from_millis(4);
const M: usize = 2;

fn main() -> ExitCode {
    let isal = match Isal::load() {
        Ok(isal) => isal,
        Err(error) => {
            eprintln!("cannot load ISA-L: {error}; install libisal-dev");
            return ExitCode::FAILURE;
        }
    };
    for k in [4, 8] {
        for len in [4 << 10, 64 << 10] {
            compare_layout(&isal, k, len);
        }
    }
    ExitCode::SUCCESS
}

fn compare_layout(isal: &Isal, k: usize, len: usize) {
    // Aligned to pages, as the pools' buffers are.
    let mut memory = MmapMut::map_anon((k + 3 * M) * len).expect("a megabyte of memory");
    memory.fill_with(|| fastrand::u8(..));
    let (data, rest) = memory.split_at_mut(k * len);
    let data: Vec<&[u8]> = data.chunks(len).collect();
    let mut rest: Vec<&mut [u8]> = rest.chunks_mut(len).collect();
    let [our_parity, their_parity, outputs] = rest.as_chunks_mut::<M>().0 else { unreachable!() };
    let (code, encoder) = (Code::shared(k, M), isal.encoder(k, M));
    code.encode(&data, our_parity);
    isal.apply(&encoder, &data, their_parity);

    let mut report = |work: &str, bytes: usize, ours: &Work, theirs: &Work| {
        let pairs: Vec<_> = (0..PAIRS)
            .map(|_| [ours, theirs].map(|work| calls_per_ns(work, outputs) * bytes as f64))
            .collect();
        let work = format!("{k}+{M} {work}, {} KiB shards", len >> 10);
        println!("{}", serde_json::json!({ "work": work, "pairs": pairs }));
    };
    report("encode", k * len, &|out| code.encode(&data, out), &|out| {
        isal.apply(&encoder, &data, out);
    });

    for (work, count) in [("rebuild one", 1), ("rebuild two", 2)] {
        // Our cost depends on which shards are lost, so each call goes through every position.
        let losses: Vec<Loss> = (0..k)
            .map(|first| {
                let mut lost: Vec<_> = (first..first + count).map(|shard| shard % k).collect();
                lost.sort_unstable();
                let survivors: Vec<_> = (0..k + count).filter(|s| !lost.contains(s)).collect();
                Loss {
                    have: survivors.iter().map(|shard| 1 << shard).sum(),
                    want: lost.iter().map(|shard| 1 << shard).sum(),
                    ours: select(&data, our_parity, &survivors),
                    theirs: select(&data, their_parity, &survivors),
                    decoder: isal.decoder(M, &survivors, &lost),
                    lost,
                }
            })
            .collect();
        let ours = |loss: &Loss, out: &mut [&mut [u8]]| {
            code.reconstruct_all(loss.have, &loss.ours, loss.want, &mut out[..count]);
        };
        let theirs = |loss: &Loss, out: &mut [&mut [u8]]| {
            isal.apply(&loss.decoder, &loss.theirs, &mut out[..count]);
        };
        for loss in &losses {
            loss.check(&data, ours);
            loss.check(&data, theirs);
        }
        report(work, k * k * len, &|out| losses.iter().for_each(|loss| ours(loss, out)), &|out| {
            losses.iter().for_each(|loss| theirs(loss, out));
        });
    }
}

/// Fills the output buffers that it is given.
type Work<'a> = dyn Fn(&mut [&mut [u8]]) + 'a;

/// Lost data shards, and what each side needs to compute them. Neither side's set-up is timed.
struct Loss<'a> {
    lost: Vec<usize>,
    have: u32,
    want: u32,
    ours: Vec<&'a [u8]>,
    theirs: Vec<&'a [u8]>,
    decoder: isal::Tables,
}

impl Loss<'_> {
    fn check(&self, data: &[&[u8]], rebuild: impl Fn(&Self, &mut [&mut [u8]])) {
        let mut found = [(); M].map(|()| vec![0; data[0].len()]);
        rebuild(self, &mut found.each_mut().map(Vec::as_mut_slice));
        assert!(self.lost.iter().zip(found).all(|(&shard, found)| data[shard] == found));
    }
}

fn select<'a>(data: &[&'a [u8]], parity: &'a [&mut [u8]], shards: &[usize]) -> Vec<&'a [u8]> {
    let shard =
        |&shard: &usize| data.get(shard).copied().unwrap_or_else(|| parity[shard - data.len()]);
    shards.iter().map(shard).collect()
}

fn calls_per_ns(work: &Work, outputs: &mut [&mut [u8]]) -> f64 {
    const CALLS_PER_CLOCK_READING: u32 = 16;
    let (start, mut calls) = (Instant::now(), 0);
    while start.elapsed() < TURN {
        (0..CALLS_PER_CLOCK_READING).for_each(|_| work(black_box(outputs)));
        calls += CALLS_PER_CLOCK_READING;
    }
    f64::from(calls) / start.elapsed().as_nanos() as f64
}
