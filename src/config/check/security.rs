//! Checks the `[security]` table, without opening the files that it names.

use std::path::Path;

use super::{Result, Source};
use crate::config::file::{self, Text};
use crate::config::{Plain, Security};

pub(super) fn check(source: Source, table: &file::Security, base_dir: &Path) -> Result<Security> {
    let path = |key: &str, value: &Text| match value.get_ref().trim() {
        "" => {
            let cause = format!("`{key}` is empty; give the file that `htp key new` wrote");
            Err(source.error(value, cause))
        }
        path => Ok(base_dir.join(path)),
    };
    let plain = |value: &Text| match value.get_ref().trim() {
        "send" => Ok(Plain::Send),
        "accept" => Ok(Plain::Accept),
        "refuse" => Ok(Plain::Refuse),
        _ => Err(source.error(value, r#"`plain` must be "send", "accept" or "refuse""#)),
    };
    let other_key = table.other_key.as_ref();
    Ok(Security {
        key: path("key", &table.key)?,
        other_key: other_key.map(|it| path("other_key", it)).transpose()?,
        plain: table.plain.as_ref().map_or(Ok(Plain::default()), plain)?,
    })
}
