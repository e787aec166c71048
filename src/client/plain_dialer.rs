//! Stands in for `dialer` in a build without the feature `security`. It only speaks in the clear.

use std::collections::VecDeque;
use std::io::{self, Write};

use bytes::{Bytes, BytesMut};

use super::Options;
use super::route::Miss;
use crate::config::Plain;
use crate::wire::rights::Denial;
use crate::{Config, ConfigError};

#[derive(Clone, Default)]
pub struct Dialer(());

impl Dialer {
    pub fn new(file: Option<&Config>, _: &Options) -> Result<Self, ConfigError> {
        match file.and_then(Config::security) {
            Some(security) if security.plain != Plain::Send => Err(ConfigError::new(
                "the cluster file has `[security]`, but this program was built without TLS; build \
                 it with the feature `security` of ht-paxos",
            )),
            _ => Ok(Self(())),
        }
    }

    pub fn tunnel(&self) -> Result<Option<Tunnel>, Miss> {
        Ok(None)
    }

    pub fn require_log(&self, _: &str) -> Result<(), Denial> {
        Ok(())
    }

    pub fn require_all_logs(&self) -> Result<(), Denial> {
        Ok(())
    }
}

/// There is none in this build.
#[derive(Debug)]
pub enum Tunnel {}

impl Tunnel {
    pub fn is_handshaking(&self) -> bool {
        match *self {}
    }

    pub fn open(&mut self, _: &mut BytesMut, _: &mut BytesMut, _: usize) -> Result<(), Miss> {
        match *self {}
    }

    pub fn seal(&mut self, _: &mut VecDeque<Bytes>) -> Result<usize, Miss> {
        match *self {}
    }

    pub fn has_output(&self) -> bool {
        match *self {}
    }

    pub fn write_to(&mut self, _: &mut impl Write) -> io::Result<usize> {
        match *self {}
    }
}
