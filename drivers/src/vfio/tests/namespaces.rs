//! Choosing a namespace, and noticing when it is swapped.

use super::firmware::Namespace;
use super::model::Model;
use super::rig::{Rig, wait_until};
use crate::IoError::Gone;

#[test]
fn the_first_active_namespace_is_used_unless_another_is_named() {
    let model = Model::new();
    model.state().firmware.namespaces = [(2, Namespace::new(2)), (5, Namespace::new(5))].into();
    for (nsid, byte) in [(None, 2), (Some(5), 5)] {
        let mut rig = Rig::open(&model, nsid, &[]).unwrap();
        rig.write(0, byte).unwrap();
        let notes = rig.drive.info().notes;
        assert_eq!(notes.iter().any(|note| note.contains("only number 2")), nsid.is_none());
    }
    assert_eq!([2, 5].map(|nsid| model.state().firmware.namespaces[&nsid].data[0]), [2, 5]);
    let refusal = Rig::open(&model, Some(1), &[]).err().unwrap().0;
    assert!(refusal.contains("no namespace 1; name another"), "{refusal}");
    model.state().firmware.namespaces.clear();
    assert!(Rig::open(&model, None, &[]).err().unwrap().0.contains("nvme create-ns"));
}

#[test]
fn a_notice_of_a_swap_fails_the_drive_until_the_namespace_is_back() {
    let model = Model::new();
    let mut rig = Rig::new(&model);
    // Notices that change nothing come first, so the driver must have asked for more.
    for nsid in [7, 1] {
        model.state().firmware.announce_change(nsid);
        wait_until("the log is read", || model.state().firmware.changed.is_empty());
        rig.write(0, 1).unwrap();
    }
    let ours = model.state().firmware.namespaces.insert(1, Namespace::new(9)).unwrap();
    model.state().firmware.announce_change(1);
    assert!(rig.failure().contains("no longer the same namespace"));
    assert_eq!(rig.write(0, 2), Err(Gone));
    assert!(rig.drive.reset().unwrap_err().0.contains("no longer the same namespace"));
    assert_eq!(model.state().firmware.namespaces.insert(1, ours).unwrap().writes, 0);
    rig.reset();
    assert_eq!(rig.read(0), Ok(1));
}

#[test]
fn a_namespace_without_identifiers_is_given_up_at_a_notice_that_names_it() {
    let model = Model::new();
    let mut rig = Rig::open(&model, None, &["bogus-identifiers"]).unwrap();
    model.state().firmware.announce_change(7);
    wait_until("the log is read", || model.state().firmware.changed.is_empty());
    rig.write(0, 1).unwrap();
    model.state().firmware.announce_change(1);
    assert!(rig.failure().contains("has no identifier"));
}

#[test]
fn a_write_that_met_invalid_namespace_is_not_sent_to_the_next_one() {
    let model = Model::new();
    let mut rig = Rig::new(&model);
    model.state().firmware.namespaces.clear();
    rig.start_write(0, 1);
    wait_until("it is refused", || {
        !model.state().firmware.io_seen(crate::nvme::io::WRITE).is_empty()
    });
    model.state().firmware.namespaces.insert(1, Namespace::new(9));
    assert_eq!(rig.results(1), [Err(Gone)]);
    assert_eq!(model.state().firmware.namespaces[&1].writes, 0);
}
