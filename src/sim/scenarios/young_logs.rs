//! Logs whose files are still small, and grow as they are written.

use super::*;

#[test]
fn a_young_log_on_full_disks_restarts_is_read_and_takes_commands() {
    for records in [1, 12, 30] {
        let mut world = settled(together());
        let writer = world.writer(LOG, Via::Any);
        world.fill(writer, records, 100);
        world.pass(SECOND);
        for node in world.node_ids() {
            assert!(!world.files(node, Some(LOG)).contains(&FileId::Segment(2)));
            world.set_free_space(node, Some(0));
        }
        while matches!(world.call(writer, Ask::Append(100)), Reply::Appended(_)) {}
        let tail = world.replica_tail(LOG);
        for node in world.node_ids() {
            world.cut_power(node);
            world.start(node);
        }
        world.await_trouble(A, Trouble::DiskFull);
        world.assert_copies(&[A, B, C], 0, tail);
        assert_eq!(world.call(writer, Ask::Append(100)), Reply::NotDone);
        assert_eq!(world.call(writer, Ask::Tail), Reply::Tail(tail));
        assert_eq!(world.call(writer, Ask::Trim(1)), Reply::Trimmed(1));

        for node in world.node_ids() {
            world.set_free_space(node, None);
        }
        world.await_health();
        world.fill(writer, 1, 100);
        world.assert_copies(&[A, B, C], 1, tail + 1);
    }
}
