//! `htp key`: makes cluster keys and credentials, and revokes clients.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail};
use clap::{Args, Subcommand};
use ht_paxos::security::{ClusterKey, Grant, Rights};
use ht_paxos::{Client, Config, Options};

use crate::access::Access;
use crate::args::timeout;
use crate::exit::Usage;
use crate::locate::ClusterFile;
use crate::terminal::{note, output};

/// How long `grant` looks for a revocation of the name. It needs no running cluster.
const GLANCE: Duration = Duration::from_secs(1);

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Write a new cluster key, for `[security]` in the cluster file
    #[command(after_help = "Example:\n  htp key new --out secrets/cluster.key")]
    New {
        /// The file to write, with mode 0600; it must not exist
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Write a client's credential, signed with the key that the cluster file names
    #[command(after_help = "\
Example:
  htp key grant billing --allow read,append --log orders --expires 90d --out billing.cred")]
    Grant(GrantArgs),
    /// Shut out every credential with this name, on open connections too
    #[command(after_help = "Example:\n  htp key revoke billing")]
    Revoke(NameArgs),
    /// Take a revocation back, so that every credential with this name works again
    #[command(after_help = "Example:\n  htp key reinstate billing")]
    Reinstate(NameArgs),
    /// Print the names that are revoked
    #[command(after_help = "Example:\n  htp key revoked")]
    Revoked {
        /// The longest wait without progress, such as 500ms, 30s or 2m
        #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
        timeout: Duration,
    },
}

impl KeyCommand {
    /// Whether it talks to a running cluster.
    pub fn is_client(&self) -> bool {
        !matches!(self, Self::New { .. } | Self::Grant(_))
    }
}

#[derive(Args)]
pub struct GrantArgs {
    /// The client's name, which the nodes log and `htp key revoke` takes
    name: String,
    /// Its rights: any of read, append, trim and admin
    #[arg(long, value_name = "RIGHT,...", required = true)]
    allow: Vec<Rights>,
    /// Limit it to this log; may be repeated [default: all logs]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    log: Vec<String>,
    /// How long it lasts, such as 12h or 90d [default: for as long as the key]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    expires: Option<Duration>,
    /// Sign with `other_key`, while the key is being replaced
    #[arg(long)]
    other_key: bool,
    /// The file to write, with mode 0600; it must not exist
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

#[derive(Args)]
pub struct NameArgs {
    /// The name that was given to `htp key grant`
    name: String,
    /// The longest wait without progress, such as 500ms, 30s or 2m
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    timeout: Duration,
}

pub fn run(
    command: &KeyCommand,
    file: &ClusterFile,
    access: impl FnOnce() -> Result<Access>,
) -> Result<()> {
    match command {
        KeyCommand::New { out } => {
            let key = ClusterKey::generate()?;
            key.save(out).map_err(|error| unwritten(out, &error))?;
            note!("wrote the cluster key {} to {}", key.id(), out.display());
        }
        KeyCommand::Grant(args) => grant(&file.given_or_last_dev()?, args)?,
        KeyCommand::Revoke(NameArgs { name, timeout }) => {
            let unsure = access()?.admin(*timeout)?.revoke(name)?;
            note!("revoked {name}; a new credential for that client needs another name");
            warn_of(&unsure);
        }
        KeyCommand::Reinstate(NameArgs { name, timeout }) => {
            let unsure = access()?.admin(*timeout)?.reinstate(name)?;
            note!("reinstated {name}: its credentials work again, the earlier ones too");
            warn_of(&unsure);
        }
        KeyCommand::Revoked { timeout } => {
            let names = access()?.admin(*timeout)?.revoked()?;
            output(String::from_iter(names.iter().map(|it| format!("{it}\n"))))?;
        }
    }
    Ok(())
}

fn grant(config: &Config, args: &GrantArgs) -> Result<()> {
    let name = &args.name;
    let rights = args.allow.iter().copied().reduce(|all, more| all | more);
    let mut grant = Grant::new(name, rights.expect("--allow is required"));
    if !args.log.is_empty() {
        grant = grant.on_logs(&args.log);
    }
    if let Some(lifetime) = args.expires {
        grant = grant.until(SystemTime::now() + lifetime);
    }
    let credential = signing_key(config, args.other_key)?.grant(&grant)?;
    if is_known_to_be_revoked(config, name) {
        bail!(
            "the name {name} is revoked, so no node would accept this credential; choose another \
             name, or run `htp key reinstate {name}`, which lets its earlier credentials in again"
        );
    }
    (credential.save(&args.out)).map_err(|error| unwritten(&args.out, &error))?;
    let logs = (grant.logs()).map_or("all logs".into(), |logs| logs.join(", "));
    let expiry = grant.expires().map_or("with no expiry".into(), |time| {
        format!("until {}", humantime::format_rfc3339_seconds(time))
    });
    let (out, rights) = (args.out.display(), grant.rights());
    note!("wrote {out}: {name} may {rights} on {logs}, {expiry}");
    Ok(())
}

fn signing_key(config: &Config, wants_other: bool) -> Result<ClusterKey> {
    let Some(security) = config.security() else {
        let cause = "the cluster file has no `[security]`; run `htp key new`, and name its file \
                     there as `key`";
        bail!(Usage(cause.into()));
    };
    let path = match (wants_other, &security.other_key) {
        (false, _) => &security.key,
        (true, Some(other)) => other,
        (true, None) => bail!(Usage(
            "`[security]` has no `other_key`; add it, or leave out --other-key".into()
        )),
    };
    Ok(ClusterKey::load(path)?)
}

fn is_known_to_be_revoked(config: &Config, name: &str) -> bool {
    let client = Client::connect_with(config, Options::new().timeout(GLANCE));
    client.is_ok_and(|client| {
        let cluster = client.admin().cluster_or_last_known();
        cluster.revoked.iter().any(|revoked| revoked == name)
    })
}

fn warn_of(unsure: &[String]) {
    for node in unsure {
        note!("node {node} has not confirmed that, and follows it once it hears from its peers");
    }
}

fn unwritten(path: &Path, error: &io::Error) -> anyhow::Error {
    let path = path.display();
    match error.kind() {
        ErrorKind::AlreadyExists => {
            anyhow!("{path} exists, and a secret is never overwritten; choose another --out")
        }
        _ => anyhow!("cannot write {path}: {error}"),
    }
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    const CENTURY: Duration = Duration::from_secs(36_525 * 24 * 3600);
    let duration = humantime::parse_duration(text).ok();
    (duration.filter(|it| !it.is_zero() && *it <= CENTURY))
        .ok_or("give a time above zero and up to 100 years, with its unit, such as 12h or 90d")
}
