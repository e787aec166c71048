//! A node's life, from `init` to `recover`, and the mistakes that it refuses.
#![cfg(feature = "cli")]

mod common;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use common::{Cluster, Threads, numbers, snapshot, wait_until};

/// Asserts that `args` fails, names `cause`, and changes nothing in the directory of node a.
#[track_caller]
fn assert_refused(cluster: &Cluster, args: &str, cause: &str) {
    let dir = cluster.folder().join("a");
    let before = snapshot(&dir);
    let end = cluster.htp(args).run();
    assert!(
        matches!(end.code, Some(1 | 2)),
        "{args} ends with {:?}: {}",
        end.code,
        end.stderr
    );
    assert!(
        end.stderr.contains(cause),
        "{args} does not say {cause:?}: {}",
        end.stderr
    );
    assert!(snapshot(&dir) == before, "{args} wrote to the directory");
}

#[test]
fn a_healthy_node_is_silent_and_stops_cleanly() {
    let mut cluster = Cluster::start(1);
    cluster.htp("append").feed("kept\n").ok();
    let end = cluster.stop("a");
    assert_eq!(
        (end.code, end.stderr.as_str(), end.stdout.len()),
        (Some(0), "", 0)
    );
    cluster.htp("verify --node a").run().exits(0, &["sound"]);
    cluster.serve("a");
    cluster.assert_copies(b"kept\n");
}

#[test]
fn serve_refuses_a_directory_that_was_not_prepared() {
    let cluster = Cluster::plan(1, Threads::One);
    cluster
        .htp("serve --node a")
        .run()
        .exits(1, &["init", "recover"]);
    assert!(!cluster.folder().join("a").exists());
}

#[test]
fn a_directory_serves_one_process_at_a_time() {
    let mut cluster = Cluster::start(1);
    let owner = cluster.process("a").id().to_string();
    for command in ["serve", "verify"] {
        cluster
            .htp(&format!("{command} --node a"))
            .run()
            .exits(1, &["in use", &owner]);
    }
    assert_eq!(cluster.htp("append").feed("unharmed").ok(), "0\n");
}

#[test]
fn a_directory_is_never_overwritten_or_used_for_another_purpose() {
    let mut cluster = Cluster::start(2);
    cluster.htp("append").feed("kept\n").ok();
    cluster.kill_all();
    assert_refused(&cluster, "init --node a", "already");
    assert_refused(&cluster, "recover --node a", "already");

    cluster.copy_file("swapped.toml", |text| {
        text.replace("dir = \"b\"", "dir = \"a\"")
    });
    assert_refused(
        &cluster,
        "serve --node b --config swapped.toml",
        "belongs to node \"a\"",
    );
    cluster.copy_file("other.toml", |text| {
        text.replace("cluster = \"", "cluster = \"other-")
    });
    assert_refused(&cluster, "serve --node a --config other.toml", "cluster");
    cluster.copy_file("size.toml", |text| text.replace("16MiB", "32MiB"));
    assert_refused(
        &cluster,
        "serve --node a --config size.toml",
        "segment_size",
    );

    cluster.serve_all();
    cluster.assert_copies(b"kept\n");
}

#[test]
fn a_client_of_another_cluster_is_refused() {
    let cluster = Cluster::start(2);
    cluster.copy_file("other.toml", |text| {
        text.replace("cluster = \"", "cluster = \"other-")
    });
    let append = cluster.htp("append --config other.toml").feed("stray\n");
    append.exits(1, &[cluster.config().cluster(), "from 1 on: not written"]);
    cluster
        .htp("read --config other.toml")
        .run()
        .exits(1, &[cluster.config().cluster()]);
    cluster
        .htp("status --config other.toml --timeout 30s")
        .run()
        .exits(1, &["belongs to node a"]);
    assert_eq!(cluster.htp("tail").run().ok(), "0\n");
}

/// Puts a node with a changed cluster file at the addresses of node c.
fn assert_stray_node_is_kept_out(from: &str, to: &str, cause: &str) {
    let mut cluster = Cluster::start(3);
    cluster.kill("c");
    cluster.copy_file("other.toml", |text| {
        text.replacen(from, to, 1)
            .replace("dir = \"c\"", "dir = \"stray\"")
    });
    cluster.htp("init --node c --config other.toml").run().ok();
    let stray = cluster.htp("serve --node c --config other.toml").spawn();
    wait_until("the stray node to name the cause", || {
        stray.stderr().contains(cause)
    });
    assert_eq!(cluster.htp("append --node a").feed("ours\n").ok(), "0\n");
    assert_eq!(
        cluster
            .htp("read --node c --stale --config other.toml")
            .run()
            .ok(),
        ""
    );
}

#[test]
fn a_node_of_another_cluster_is_kept_out() {
    assert_stray_node_is_kept_out("cluster = \"", "cluster = \"other-", "another cluster");
}

#[test]
fn a_node_that_disagrees_on_names_or_roles_is_kept_out() {
    assert_stray_node_is_kept_out("name = \"b\"", "name = \"b2\"", "disagrees on nodes");
    assert_stray_node_is_kept_out(", \"sequencer\"", "", "disagrees on nodes, roles");
}

#[test]
fn a_blank_node_is_refused_until_recover() {
    let mut cluster = Cluster::start(3);
    cluster.htp("append --node c").feed(numbers(0..1000)).ok();
    cluster.assert_copies(numbers(0..1000).as_bytes());
    cluster.kill("c");
    let dir = cluster.folder().join("c");
    fs::remove_dir_all(&dir).unwrap();
    cluster.htp("serve --node c").run().exits(1, &["recover"]);

    cluster.htp("init --node c").run().ok();
    cluster.htp("serve --node c").run().exits(1, &["recover"]);

    fs::remove_dir_all(&dir).unwrap();
    cluster.htp("recover --node c").run().ok();
    cluster.serve("c");
    cluster.htp("append").feed(numbers(1000..2000)).ok();
    wait_until("the rebuild", || {
        cluster.node_status("c")["status"]["recovering"] == false
    });
    cluster.kill("a");
    cluster.htp("append").feed(numbers(2000..3000)).ok();
    cluster.assert_copies(numbers(0..3000).as_bytes());
}

#[test]
fn recover_refuses_a_node_whose_state_no_peer_has() {
    let cluster = Cluster::plan(1, Threads::One);
    let refusal = cluster.htp("recover --node a").run();
    refusal.exits(1, &["only sequencer", "htp read --stale"]);
    cluster.htp("init --node a").run().ok();
}

#[test]
fn status_says_that_a_node_is_recovering() {
    let mut cluster = Cluster::plan(3, Threads::One);
    cluster.htp("recover --node a").run().ok();
    cluster.serve("a");
    wait_until("the status", || {
        cluster.node_status("a")["status"]["recovering"] == true
    });
    let table = cluster
        .htp("status --timeout 30s")
        .run()
        .exits(0, &["a: recovering"]);
    assert!(table.contains("up, recovering"), "{table}");
}

#[test]
fn verify_names_damage_and_serve_repairs_it() {
    const MARK: &[u8] = b"a record that will rot";
    let mut cluster = Cluster::start(3);
    let records = [MARK, b"\n", numbers(0..100).as_bytes()].concat();
    // Damage to the last write looks like a torn one. With b down, c must flush the mark before
    // the next records are made.
    cluster.kill("b");
    cluster.htp("append").feed([MARK, b"\n"].concat()).ok();
    cluster.htp("append").feed(numbers(0..100)).ok();
    cluster.serve("b");
    cluster.assert_copies(&records);
    cluster.stop("c").ok();

    let find = |(path, bytes): (PathBuf, Vec<u8>)| {
        Some((
            path,
            bytes
                .windows(MARK.len())
                .position(|window| window == MARK)?,
        ))
    };
    let (path, offset) = snapshot(&cluster.folder().join("c"))
        .into_iter()
        .find_map(find)
        .unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.write_all_at(b"X", offset as u64).unwrap();
    let findings = cluster.htp("verify --node c").run().exits(1, &["damaged"]);
    assert!(
        findings.contains(path.file_name().unwrap().to_str().unwrap()),
        "{findings}"
    );

    cluster.serve("c");
    cluster.assert_copies(&records);
}
