//! The commands that change a running cluster: `apply` and `log`.

use anyhow::{Result, bail};
use ht_paxos::Config;
use ht_paxos::admin::{LogInfo, LogOptions, Placement, Progress};
use indicatif::{HumanBytes, ProgressBar};

use crate::access::Access;
use crate::args::{ApplyArgs, LogArgs, LogCommand};
use crate::exit::Usage;
use crate::terminal::{columns, note, output, spinner};

const REPLACE_THE_KEY: &str = "\
to shut it out, replace the key, and restart the nodes one at a time after each step:
  1. run `htp key new`, and name the new file as `other_key` in `[security]`
  2. swap `key` and `other_key`, and grant each client a new credential
  3. remove `other_key`";

pub fn apply(access: &Access, config: &Config, args: &ApplyArgs) -> Result<()> {
    let mut admin = access.admin(args.timeout)?;
    let remove = Vec::from_iter(args.remove.iter().map(String::as_str));
    let has_work = if args.dry_run {
        let steps = admin.plan(config, &remove)?;
        output(String::from_iter(steps.iter().map(|it| format!("{it}\n"))))?;
        !steps.is_empty()
    } else {
        let spinner = spinner("checking the change".into());
        admin.apply(config, &remove, |progress| {
            if let Progress::Step(step) = progress {
                // A change is not left half made because nobody reads about it.
                let _ = spinner.suspend(|| output(format!("{step}\n")));
            }
            show(&spinner, progress);
        })?
    };
    match (has_work, args.dry_run) {
        (false, _) => note!(
            "nothing to do: cluster {} matches the file",
            config.cluster()
        ),
        (true, false) => note!("cluster {} now matches the file", config.cluster()),
        (true, true) => {}
    }
    if config.security().is_some() {
        for node in &remove {
            note!("node {node} still knows the cluster key, so it could act as any node or client");
        }
        if !remove.is_empty() {
            note!("{REPLACE_THE_KEY}");
        }
    }
    Ok(())
}

pub fn log(access: &Access, args: &LogArgs) -> Result<()> {
    let admin = || access.admin(args.timeout);
    match &args.command {
        LogCommand::Create {
            name,
            replicas,
            copies,
            retain,
        } => {
            let mut options = LogOptions::new().placement(match (replicas, copies) {
                (Some(names), _) => Placement::nodes(names),
                (None, Some(count)) => Placement::Copies((*count).into()),
                (None, None) => Placement::All,
            });
            if let Some(bytes) = retain {
                options = options.retain(*bytes);
            }
            let log = admin()?.create_log(name, &options)?;
            note!("created the log {name} on {}", log.replicas.join(", "));
        }
        LogCommand::Move { name, replicas } => {
            let spinner = spinner(format!("moving the log {name}"));
            admin()?.move_log(name, &Placement::nodes(replicas), |it| show(&spinner, it))?;
            drop(spinner);
            note!("the log {name} is on {}", replicas.join(", "));
        }
        LogCommand::Delete { name, yes: false } => bail!(Usage(format!(
            "this would delete the log {name} and all of its records, for good; add --yes to do it"
        ))),
        LogCommand::Delete { name, yes: true } => {
            admin()?.delete_log(name)?;
            note!("deleted the log {name}");
        }
        LogCommand::List { json: true } => {
            output(serde_json::to_string(&admin()?.logs()?)? + "\n")?;
        }
        LogCommand::List { json: false } => output(table(&admin()?.logs()?))?,
    }
    Ok(())
}

fn show(spinner: &ProgressBar, progress: Progress<'_>) {
    match progress {
        Progress::Step(step) => spinner.set_message(step.to_owned()),
        Progress::Copying {
            copied_batches,
            total_batches,
            ..
        } => spinner.set_message(format!(
            "copied {copied_batches} of {total_batches} batches"
        )),
        _ => {}
    }
}

fn table(logs: &[LogInfo]) -> String {
    let row = |log: &LogInfo| {
        [
            log.name.clone(),
            log.replicas.join(","),
            if log.pinned { "pinned" } else { "all" }.into(),
            (log.retain).map_or("-".into(), |bytes| HumanBytes(bytes).to_string()),
            (log.moving_to.as_ref()).map_or("-".into(), |nodes| nodes.join(",")),
        ]
    };
    let header = ["NAME", "REPLICAS", "PLACEMENT", "RETAIN", "MOVING TO"];
    columns(header, logs.iter().map(row))
}
