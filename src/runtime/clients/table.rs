//! A log's connections by id, and lists of those that need attention.

use std::collections::VecDeque;

use crate::protocol::ConnId;

/// An id is a serial number above this many bits of place, so it is never given twice.
const PLACE_BITS: u32 = 24;

fn place(id: ConnId) -> usize {
    (id.0 & ((1 << PLACE_BITS) - 1)) as usize
}

pub struct Table<T> {
    places: Vec<Option<(ConnId, T)>>,
    free: Vec<usize>,
    serial: u64,
}

impl<T> Table<T> {
    pub fn new() -> Self {
        Self {
            places: Vec::new(),
            free: Vec::new(),
            serial: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.places.len() - self.free.len()
    }

    pub fn insert(&mut self, make: impl FnOnce(ConnId) -> T) -> ConnId {
        let index = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            self.places.len() - 1
        });
        self.serial += 1;
        let id = ConnId(self.serial << PLACE_BITS | index as u64);
        self.places[index] = Some((id, make(id)));
        id
    }

    pub fn get(&mut self, id: ConnId) -> Option<&mut T> {
        let (own, value) = self.places.get_mut(place(id))?.as_mut()?;
        (*own == id).then_some(value)
    }

    pub fn remove(&mut self, id: ConnId) -> Option<T> {
        let (_, value) = self
            .places
            .get_mut(place(id))?
            .take_if(|(own, _)| *own == id)?;
        self.free.push(place(id));
        Some(value)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(ConnId, T)> {
        self.places.iter().flatten()
    }
}

/// A queue that holds each connection at most once.
#[derive(Default)]
pub struct WorkList {
    queue: VecDeque<ConnId>,
    /// By place.
    listed: Vec<Option<ConnId>>,
}

impl WorkList {
    pub fn count(&self) -> usize {
        self.queue.len()
    }

    pub fn push(&mut self, id: ConnId) {
        if self.listed.len() <= place(id) {
            self.listed.resize(place(id) + 1, None);
        }
        if self.listed[place(id)].replace(id) != Some(id) {
            self.queue.push_back(id);
        }
    }

    pub fn pop(&mut self) -> Option<ConnId> {
        let id = self.queue.pop_front()?;
        self.listed[place(id)].take_if(|listed| *listed == id);
        Some(id)
    }
}
