//! A scrub follows its volume to the other node.

use ballast::api::Call;
use ballast::raid::RequestKind;

use super::Pair;

#[test]
fn a_scrub_goes_on_after_a_takeover() {
    let mut pair = Pair::new(1, true);
    pair.await_calm();
    assert!(pair.request(0, RequestKind::Write, 0..128));
    // The stalled drive keeps the first node from finishing.
    let control = &pair.worlds[0].process().control;
    control.call(Call::DriveStall { drive: "d0".into() }, drop);
    control.call(Call::Scrub { volume: "vol".into(), stop: false }, drop);
    pair.run_to(pair.now + pair.plan.timeout);
    assert!(pair.worlds[0].volume("vol").last_scrub.is_none());
    pair.worlds[0].freeze(1000 * pair.plan.timeout);
    pair.run_until("the scrub", |pair| {
        pair.serves(1) && pair.worlds[1].volume("vol").last_scrub.is_some()
    });
    assert_eq!(pair.worlds[1].volume("vol").last_scrub.unwrap().skipped_members, ["d0"]);
}
