//! `htp key` and `--credential`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::common::{Cluster, Htp, Threads, wait_until};

fn plan_secure(nodes: usize) -> Cluster {
    let cluster = Cluster::plan(nodes, Threads::One);
    cluster.htp("key new --out secrets/cluster.key").run().ok();
    cluster.edit(|text| text + "[security]\nkey = \"secrets/cluster.key\"\n");
    cluster
}

#[test]
fn keys_and_credentials_are_private_files_and_wrong_usage_is_named() {
    let cluster = plan_secure(1);
    let run = |args: &str| cluster.htp(args).run();
    run("key grant app --allow read --out app.cred").exits(0, &["app may read on all logs"]);
    for (file, command) in [
        ("secrets/cluster.key", "key new"),
        ("app.cred", "key grant app --allow trim"),
    ] {
        let path = cluster.folder().join(file);
        let before = fs::read(&path).unwrap();
        run(&format!("{command} --out {file}")).exits(1, &["never overwritten"]);
        assert_eq!(fs::read(&path).unwrap(), before);
        let mode = fs::metadata(&path).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
    }
    let shared = Permissions::from_mode(0o644);
    fs::set_permissions(cluster.folder().join("app.cred"), shared).unwrap();
    for (args, cause) in [
        ("key grant a --out x", "--allow"),
        ("key grant a --allow write --out x", "is no right"),
        ("key grant a/b --allow read --out x", "cannot name a client"),
        ("key grant a --allow read --expires 90 --out x", "its unit"),
        ("key grant a --allow read --other-key --out x", "other_key"),
        ("tail --credential app.cred", "chmod 600 app.cred"),
        ("tail --credential absent", "cannot read the credential"),
        ("tail --credential secrets/cluster.key", "not a credential"),
        ("serve --node a --credential x", "only for commands"),
    ] {
        run(args).exits(2, &[cause]);
    }
    assert!(!cluster.folder().join("x").exists());
}

#[test]
fn a_credential_does_what_it_allows_until_it_is_revoked_and_the_node_logs_who_asked() {
    let mut cluster = plan_secure(1).launch();
    let run = |args: &str| cluster.htp(args).run();
    let grant = "key grant app --allow read,append --log default --expires 90d --out";
    run(&format!("{grant} app.cred")).ok();
    run("log create hidden").ok();

    let address = cluster.config().nodes()[0].client.clone().unwrap();
    let remote = |args: &str| Htp::new(cluster.folder(), &format!("{args} --connect {address}"));
    let app = |args: &str| remote(args).env("HTP_CREDENTIAL", "app.cred");
    assert_eq!(app("append").feed("one\n").ok(), "0\n");
    assert_eq!(run("read --credential app.cred").ok(), "one\n");
    assert!(!app("log list").run().ok().contains("hidden"));
    remote("read").run().exits(1, &["--credential"]);
    for (args, cause) in [
        ("trim --before 1", "the right `trim`"),
        ("log delete default --yes", "the right `admin`"),
        ("key revoke other", "the right `admin`"),
        ("upgrade", "`admin` on all logs"),
        ("read --log hidden", "no right on the log"),
        ("tail --log hidden", "no right on the log"),
    ] {
        app(args).run().exits(1, &["denied", cause]);
    }

    let mut follower = app("read --follow").spawn();
    follower.wait_for_stdout("one\n");
    run("key revoke app").exits(0, &["revoked app"]);
    follower.wait().exits(1, &["has been revoked"]);
    for args in ["append", "read", "status", "log list"] {
        let command = cluster.htp(&format!("{args} --credential app.cred"));
        command.feed("two\n").exits(1, &["has been revoked"]);
    }
    assert_eq!(run("key revoked").ok(), "app\n");
    run(&format!("{grant} again.cred")).exits(1, &["choose another name"]);
    run("key reinstate app").ok();
    assert_eq!(app("read").run().ok(), "one\n");

    for words in [
        "denied client \"app\" at 127.0.0.1:",
        "it has no credential",
        "was asked by client \"(cluster key)\" at 127.0.0.1:",
        "to revoke client app",
    ] {
        wait_until(words, || cluster.process("a").stderr().contains(words));
    }
}

#[test]
fn removing_a_node_says_that_it_still_knows_the_key() {
    let cluster = plan_secure(2).launch();
    cluster.wait_until_healthy();
    cluster.edit(|text| {
        let (start, end) = (text.rfind("[[node]]"), text.find("[tuning]"));
        [&text[..start.unwrap()], &text[end.unwrap()..]].concat()
    });
    let advice = ["node b still knows the cluster key", "`other_key`"];
    cluster.htp("apply --remove b").run().exits(0, &advice);
}
