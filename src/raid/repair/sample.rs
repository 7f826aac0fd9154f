//! Reading one band from every member, for a scrub.

use drivers::{Command, Op};
use hugepages::SplitBuf;

use crate::layout::{Band, MemberIndex, MemberSet};
use crate::raid::task::{Stop, Task};

/// One band as read from each of `members`.
pub struct Sample {
    band: Band,
    members: MemberSet,
    bytes: SplitBuf,
}

impl Sample {
    fn range(&self, member: MemberIndex, part: Band) -> std::ops::Range<usize> {
        let start = self.members.rank(member) * self.band.len as usize;
        let within = part.within(self.band);
        start + within.start..start + within.end
    }

    pub fn get(&self, member: MemberIndex, part: Band) -> Option<&[u8]> {
        self.bytes.get(self.range(member, part))
    }
}

/// Reads `band` from each of `members`, and says which of them it did not wait for.
pub async fn read_sample(
    task: &Task,
    band: Band,
    members: MemberSet,
) -> Result<(Sample, MemberSet), Stop> {
    let bytes = SplitBuf::new(task.alloc(band.len * members.len() as u32).await?);
    let mut sample = Sample { band, members, bytes };
    task.until(|_| task.has_room(members)).await?;
    task.check_revision(&task.view())?;
    for member in members.iter() {
        let buf = sample.bytes.lend(sample.range(member, band));
        let offset = task.view().members[member].offset(band.at);
        let read = Command { buf, ..Command::range(Op::Read, offset, band.len) };
        task.submit(&task.view(), &mut task.slot(), member, None, read);
    }
    task.slot().sample = Some(sample.bytes);
    let ended =
        task.until(|view| (!task.slot().pending.intersects(view.writers)).then_some(())).await;
    sample.bytes = task.slot().sample.take().expect("only this task takes its sample");
    ended?;
    Ok((sample, task.abandon(MemberSet::ALL)))
}
