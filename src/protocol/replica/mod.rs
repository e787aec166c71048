//! One log on one node: a disseminator with its learner, or a learner alone.
//!
//! [`Replica`] only hands input to its parts and gives them their turns. Each part guards its own
//! state, and is lent the others that it needs. All of them work on [`LocalLog`], the copy of the log.
//!
//! A batch passes through the parts in this order: [`clients`] takes its requests, [`own_stream`]
//! makes and sends it, [`receive`] takes it in and votes for it, [`order`] gives it an ordinal,
//! [`local_log`] delivers it, and [`reads`] hands it out. Beside that path, [`serve`] answers peers,
//! [`repair`] and [`scrub`] find what is missing or damaged, [`retention`], [`trim`] and
//! [`stragglers`] give disk back, [`transfer`] rejoins after peers have done so, and [`checkpoint`]
//! saves the state for a restart. In format 2, [`announcer`] tells delivery what it cannot know, and
//! [`comparison`] stops a replica that has delivered something else than its peers. [`handover`] does its
//! part when the log moves, and [`changes`] follows the log there.

mod announcer;
mod changes;
mod checkpoint;
mod clients;
mod comparison;
mod context;
mod handover;
mod health;
mod local_log;
mod order;
mod order_copy;
mod own_stream;
mod reads;
mod receive;
mod repair;
mod retention;
mod scrub;
mod serve;
mod status;
mod stragglers;
mod transfer;
mod trim;

use std::net::SocketAddr;
use std::time::Duration;

use self::announcer::Announcer;
use self::checkpoint::{Checkpoints, Saved};
use self::clients::{Asked, Clients};
pub use self::clients::{ConnId, Flow};
use self::comparison::Comparison;
use self::context::Context;
use self::handover::Handover;
use self::health::Health;
use self::local_log::LocalLog;
use self::order::Order;
use self::order_copy::Page;
use self::own_stream::{Admission, OwnStream};
use self::reads::{Outlook, Reads};
use self::receive::{Offer, Receiver};
use self::repair::Repair;
use self::retention::Retention;
use self::scrub::Scrub;
use self::serve::{Server, Sources};
use self::stragglers::Stragglers;
use self::transfer::{BaseFetcher, Piece};
use self::trim::Trimmer;
use super::delivery::Digest;
use super::dissemination::{Origin, Requester, after};
use super::gate::{Gate, check_data, drop_counter};
use super::queues::{Down, NodeState, Step, Up};
use super::time::ms;
use super::{AddressBook, Assignment, Fatal, Heard, ReplicaLink, Time, Transmit, row};
use crate::counters::Counter;
use crate::membership::MAX_IDS;
use crate::storage::{self, Disk, Owner, StorageError, Store};
use crate::wire::client::{Refusal, ToClient, ToNode};
use crate::wire::datagram::{Datagram, Sender, Speaker, Stage};
use crate::wire::message::{Ack, Data};
use crate::wire::rights::Denial;
use crate::wire::{Format, NodeId};

/// How often the work is done that nothing else prompts.
const TICK: Duration = ms(100);
/// A tick may be this late, so that it can share a wake-up with a heartbeat.
const TICK_SLACK: Duration = ms(55);
/// How many batches any one loop takes in a poll, so that none starves the others.
const STEPS_PER_POLL: usize = 256;

/// One log on one node.
pub struct Replica {
    cx: Context,
    gate: Gate,
    /// By node: the copy of it that the ordering core trusts.
    trusted: Vec<Option<Speaker>>,
    next_tick: Time,
    /// When the log last had something to do, and while the replica rests, until when.
    stirred_at: Time,
    rests_until: Option<Time>,

    log: LocalLog,
    clients: Clients,
    /// None on a node that is only a learner, and once the replica has diverged.
    own: Option<OwnStream>,
    receiver: Receiver,
    order: Order,
    reads: Reads,

    server: Server,
    repair: Repair,
    scrub: Scrub,
    fetcher: BaseFetcher,
    retention: Retention,
    trimmer: Trimmer,
    stragglers: Stragglers,
    checkpoints: Checkpoints,
    announcer: Announcer,
    comparison: Comparison,
    health: Health,
    /// While the log moves, and this node has a part in that.
    handover: Option<Handover>,
    node: NodeState,
}

/// Input.
impl Replica {
    /// Recovers the log from its directory. This blocks. The seed must differ at every start,
    /// since the id of the new stream is drawn from it.
    pub fn open(
        assignment: &Assignment,
        link: ReplicaLink,
        disk: Box<dyn Disk>,
        seed: u64,
        now: Time,
    ) -> Result<Self, Fatal> {
        let (setup, id, spec) = (
            &assignment.setup,
            Some(link.log),
            &assignment.placement.spec,
        );
        let mut cx = Context::new(assignment, link, seed);
        let own = cx
            .voters
            .contains(setup.me)
            .then(|| OwnStream::new(&mut cx));
        let opening = Store::open(disk, setup.owner(id), cx.limits.geometry)?;
        // Only `init` makes a log's files. Any other replica starts without them and has lost nothing, unless
        // it votes already for a log that is older than its node's recovery.
        let may_have_lost = spec.founders.contains(setup.me)
            || (setup.disk.is_recovered() && spec.voters.contains(setup.me));
        let is_new = opening.is_blank() && !may_have_lost;
        let mut restored = checkpoint::decode(opening.state.as_deref());
        let comparison = Comparison::new(restored.divergence.take(), &cx);
        let (saved, is_unreadable) = (restored.saved, opening.is_checkpoint_unreadable);
        let log = LocalLog::recover(now, opening, restored, &mut cx)?;
        Ok(Self {
            gate: Gate::new(setup.sender(id, assignment.placement.layout, 0), MAX_IDS),
            trusted: Vec::new(),
            stirred_at: now,
            rests_until: None,
            next_tick: now,
            clients: Clients::default(),
            own: own.filter(|_| !comparison.has_diverged()),
            receiver: Receiver::new(&cx),
            order: Order::new(saved.instance.max(spec.birth), &cx),
            reads: Reads::default(),
            server: Server::default(),
            repair: Repair::new(saved.recovering && !is_new),
            scrub: Scrub::resume_at(saved.scrubbed),
            fetcher: BaseFetcher::default(),
            retention: Retention::default(),
            trimmer: Trimmer::default(),
            stragglers: Stragglers::default(),
            checkpoints: Checkpoints::new(now, &saved, &log, is_unreadable),
            announcer: Announcer::default(),
            comparison,
            health: Health::default(),
            handover: Handover::begin(spec, setup.me),
            node: NodeState {
                is_in_doubt: assignment.is_in_doubt,
                ..NodeState::default()
            },
            log,
            cx,
        })
    }

    /// Whether the files of a closed replica must outlive its node's part in the log. One that has diverged
    /// may hold the only copy of acknowledged records. This blocks.
    pub fn is_worth_keeping(disk: &mut dyn Disk, owner: Owner) -> Result<bool, StorageError> {
        let state = storage::saved_state(disk, owner)?;
        Ok(checkpoint::decode(state.as_deref()).divergence.is_some())
    }

    /// Takes a datagram from LAN 1. `addresses` are those of the socket that it came to, which logs may share.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        source: SocketAddr,
        bytes: &[u8],
        addresses: &mut AddressBook,
    ) -> Heard {
        let Some(Datagram {
            sender,
            fragment,
            messages,
        }) = self.gate.admit(bytes, &mut self.cx.counters)
        else {
            return Heard::Stranger;
        };
        if self.trusted.get(sender.node.index()) != Some(&Some(sender.speaker))
            || self.node.is_in_doubt
        {
            self.cx.counters.bump(Counter::DropUnconfirmed);
            return Heard::Stranger;
        }
        self.stir(now);
        if let Some(fragment) = fragment.filter(|_| !self.comparison.has_diverged()) {
            self.receiver
                .handle_fragment(now, sender.node, &fragment, &mut self.log, &mut self.cx);
        }
        for message in messages {
            match message.and_then(check_data) {
                Ok(message) => self.handle_message(now, &sender, message),
                Err(error) => self.cx.counters.bump(drop_counter(error)),
            }
        }
        if sender.to_group {
            self.receiver.heard_group(sender.node);
        }
        addresses.hear(sender.node, source, now)
    }

    fn handle_message(&mut self, now: Time, sender: &Sender, message: Data) {
        let (peer, log, cx) = (sender.node, &mut self.log, &mut self.cx);
        let is_ack = matches!(message, Data::Ack(_));
        cx.counters.add(Counter::MessagesReceived, (!is_ack).into());
        let offer = |stream, decided, upto| Offer {
            holder: peer,
            stream,
            decided,
            upto,
        };
        match message {
            Data::Hash {
                ordinal,
                hash,
                is_last_word,
            } => self.handle_hash(peer, Digest { ordinal, hash }, is_last_word),
            _ if self.comparison.has_diverged() => {}
            Data::Ack(ack) => self.handle_ack(now, peer, sender.configuration, ack),
            Data::Sent {
                stream,
                decided,
                upto,
            } => {
                let sent = offer(stream, decided, upto);
                self.receiver
                    .handle_sent(now, sent, sender.to_group, log, cx);
                if let Some(own) = &mut self.own {
                    own.origin_mut().note_alive(now, peer);
                }
            }
            Data::Advert {
                stream,
                decided,
                upto,
            } => {
                let advert = offer(stream, decided, after(upto));
                self.receiver.handle_advert(now, advert, log, cx);
            }
            Data::Resend { .. } | Data::WantOrder { .. } | Data::WantBase { .. } => {
                let (server, mut sources, cx) = self.server();
                server.serve(now, peer, message, &mut sources, cx);
            }
            Data::Order {
                from,
                entries,
                next,
            } => {
                let page = Page {
                    from,
                    entries,
                    next,
                };
                let end = page.end();
                self.order
                    .handle_page(now, peer, page, self.receiver.inbound(), log, cx);
                // A peer that is further in the order would not find a batch by its id alone.
                if next.is_some() && end <= log.ordered() {
                    self.stragglers.note_answer(peer);
                }
                self.report_skipped_cuts();
            }
            Data::Gone { base } => {
                self.fetcher
                    .handle_gone(now, peer, base, log.keep().base, cx);
            }
            Data::Base {
                base,
                len,
                crc,
                offset,
                ref bytes,
            } => {
                let piece = Piece {
                    base,
                    len,
                    crc,
                    offset,
                    bytes,
                };
                self.handle_base(now, &piece);
            }
        }
    }

    /// An ack of another epoch still moves the window, but vouches for nothing. Its sender may have told the
    /// leader that it holds nothing undecided, and the log may be gone from there.
    fn handle_ack(&mut self, now: Time, from: NodeId, epoch: u32, mut ack: Ack) {
        if epoch != self.cx.spec().epoch {
            ack.flushed = 0;
        }
        if let Some(own) = &mut self.own {
            own.origin_mut()
                .handle_ack(now, from, &ack, &mut self.cx.counters);
        }
    }

    fn handle_hash(&mut self, from: NodeId, theirs: Digest, is_last_word: bool) {
        if let Some(hashes) = self.log.delivery().hashes()
            && (self.comparison).handle(from, theirs, is_last_word, hashes, &mut self.cx)
        {
            self.own = None;
            self.clients.abandon_all();
            self.checkpoints.demand();
        }
    }

    fn handle_base(&mut self, now: Time, piece: &Piece<'_>) {
        let fetched = self.fetcher.handle_piece(now, piece);
        let Some(fetched) = fetched.filter(|_| piece.base >= self.log.keep().base) else {
            return;
        };
        if fetched.state.format() > self.log.format() {
            // It is fetched again once the ordering core has told of the upgrade.
            return;
        }
        self.log.save_base(piece.base, fetched.content);
        // The trim point may have passed this base.
        self.trimmer.reexamine();
        if !fetched.is_new_start {
            return;
        }
        if self.log.install(piece.base, fetched.state) {
            self.cx.counters.bump(Counter::BasesInstalled);
            if let Some(origin) = self.own.as_mut().map(OwnStream::origin_mut) {
                let applied = self.log.delivery().applied_of(origin.stream());
                self.clients.abandon(origin.skip(now, applied));
            }
        }
        self.log.prune_arrivals(now);
    }

    /// Takes a note from the ordering core.
    fn handle_note(&mut self, now: Time, note: Down) {
        if !matches!(note, Down::Trust(..) | Down::Node(_) | Down::Decided(_)) {
            self.stir(now);
        }
        match note {
            Down::Ack(from, epoch, ack) => self.handle_ack(now, from, epoch, ack),
            Down::Placement(placement) => self.place(now, placement),
            Down::WantKept(instance) => {
                self.checkpoints.cover(instance, &self.order);
                self.cx.tell(self.progress());
            }
            Down::Trust(node, speaker) => self.trust(node, speaker),
            Down::Upgrade(state) => self.clients.tell_upgrade(&state),
            Down::Node(state) => {
                let speaker = self.cx.setup.speaker(state.format);
                self.cx.outbox.speak_as(speaker, Stage::Able);
                self.log.use_format(state.format);
                self.node = state;
            }
            Down::Decided(instance) => self.order.hear_leader(now, instance),
            Down::Forgotten(floor) => self.order.hear_floor(floor),
        }
    }

    fn trust(&mut self, node: NodeId, speaker: Option<Speaker>) {
        let before = std::mem::replace(row(&mut self.trusted, node), speaker);
        let replaced = before.is_some() && before != speaker;
        if replaced {
            self.comparison.forget(node, &self.cx);
            if let Some(own) = &mut self.own {
                own.origin_mut().forget_acks(node);
            }
        }
    }

    /// Takes a message from a client. A connection that this pauses is resumed by
    /// [`Replica::pop_resumed`].
    pub fn handle_client(&mut self, now: Time, id: ConnId, message: ToNode) -> Flow {
        self.stir(now);
        if self.comparison.has_diverged() {
            self.clients.turn_away(id, Refusal::Unavailable);
        }
        match (self.clients).handle(id, message, self.log.ordered(), &mut self.cx) {
            Some(Asked::Admission) => drop(self.admit_next(now)),
            Some(Asked::Read(from)) => self.reads.open(now, id, from),
            Some(Asked::Upgrade) => self.cx.tell(Up::Upgrade),
            None => {}
        }
        self.clients.flow(id)
    }

    /// Takes or refuses the request that has waited longest, unless it must wait on. Tells its
    /// connection.
    fn admit_next(&mut self, now: Time) -> Option<ConnId> {
        let log = &mut self.log;
        let admit = |id, request, cx: &mut Context| match &mut self.own {
            Some(own) if !self.order.is_far_behind(log, cx) && !self.node.is_in_doubt => {
                own.admit(now, id, request, log, cx)
            }
            _ => Admission::Refused(Refusal::Unavailable),
        };
        self.clients.admit_next(&mut self.cx, admit)
    }

    /// A connection has sent bytes that are no frame. Its last reply tells what was taken before.
    pub fn handle_malformed(&mut self, id: ConnId) {
        self.clients.turn_away(id, Refusal::Malformed);
    }

    /// Ends a connection whose credential no longer lets it go on. Its last reply tells what was taken.
    pub fn handle_denial(&mut self, id: ConnId, denial: Denial) {
        self.clients.turn_away(id, Refusal::Denied(denial));
    }

    /// Forgets a connection. The requests that were taken from it are carried out all the same.
    pub fn handle_disconnect(&mut self, id: ConnId) {
        self.clients.handle_disconnect(id);
    }
}

/// Work.
impl Replica {
    /// Does all that the input so far, the disk and the time allow. Tells whether there is more.
    pub fn poll(&mut self, now: Time) -> Result<bool, Fatal> {
        while let Ok(note) = self.cx.link.down.pop() {
            self.handle_note(now, note);
        }
        if self.rests_until.is_some() && !self.ends_rest(now) {
            return Ok(false);
        }
        self.log.reap_flush(&mut self.cx.counters)?;
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = (self.next_tick + TICK).max(now + TICK / 4);
            self.tick_always(now);
        }
        if self.comparison.has_diverged() {
            // The disk is polled for the checkpoint that records the divergence.
            return self.poll_disk(now);
        } else if is_tick {
            self.tick(now);
        }
        let mut more = self.poll_batches(now);
        more |= self.poll_upkeep(now);
        self.poll_handover(now, is_tick);
        more |= self.poll_disk(now)?;
        while let Some(id) = self.admit_next(now) {
            self.clients.resume(id);
            more = true;
        }
        self.log.check();
        if is_tick && !more {
            self.rest_if_idle(now);
        }
        Ok(more)
    }

    /// Passes the cuts of other logs by. Tells whether a mark or the time has ended the rest.
    fn ends_rest(&mut self, now: Time) -> bool {
        while let Ok(&Step::Reached(instance)) = self.cx.link.steps.peek() {
            self.order.pass_by(instance);
            let _done = self.cx.link.steps.pop();
        }
        let ends = !self.cx.link.steps.is_empty() || self.rests_until <= Some(now);
        if ends {
            self.stir(now);
        }
        ends
    }

    /// Moves batches on: into the order, to the disk, through delivery, and out to the peers.
    fn poll_batches(&mut self, now: Time) -> bool {
        let (log, cx) = (&mut self.log, &mut self.cx);
        let mut more = (self.order).follow_cuts(now, self.receiver.inbound(), log, cx);
        log.store_arrivals(cx);
        more |= self.apply(now);

        let (log, cx) = (&mut self.log, &mut self.cx);
        let origin = self.own.as_ref().map(OwnStream::origin);
        self.receiver.vote(now, origin, log, cx);
        let acks = self.receiver.due_acks(log);
        if let Some(own) = &mut self.own {
            own.poll(now, acks, log, cx, |it| self.clients.acknowledge(it));
        }
        while let Some((to, ack)) = acks.pop() {
            cx.tell(Up::Ack(to, cx.spec().epoch, ack));
        }
        more
    }

    /// Delivers the batches that are ordered and here, and answers the clients that sent them
    /// (line 46 of Algorithm 1). Tells whether another poll may deliver more.
    fn apply(&mut self, now: Time) -> bool {
        let (log, cx) = (&mut self.log, &mut self.cx);
        for step in 0..STEPS_PER_POLL {
            let Some((entry, bytes)) = log.next_to_apply(now, &mut cx.counters) else {
                // A full disk takes a batch into the cache only when its turn has come.
                return step > 0 && log.store().is_full() && log.applied() < log.ordered();
            };
            let is_own = |own: &&mut OwnStream| own.origin().stream() == entry.batch.stream;
            let (mut own, stamp) = (self.own.as_mut().filter(is_own), log.ordered());
            log.apply(entry, &bytes, cx, |outcome| {
                if let Some(request) = own.as_mut().and_then(|own| own.origin_mut().pop_reply()) {
                    self.clients.answer(request, outcome, stamp);
                }
            });
            if let Some(own) = own {
                own.note_applied(now);
            }
        }
        true
    }

    /// Repairs, trims, and answers peers and readers.
    fn poll_upkeep(&mut self, now: Time) -> bool {
        let (log, cx) = (&mut self.log, &mut self.cx);
        let mut more = self.repair.find_missing(now, log, &mut cx.counters);
        more |= self.scrub.poll(now, &mut self.fetcher, log, cx);
        Repair::ask(now, &self.receiver, log, cx);
        self.fetcher.poll(now, cx);
        more |= self.trimmer.poll(now, log);

        let (server, mut sources, cx) = self.server();
        server.serve_parked(now, &mut sources, cx);
        if !self.reads.is_empty() {
            let outlook = self.outlook(now);
            self.reads
                .serve(now, outlook, &mut self.clients, &mut self.log, &mut self.cx);
        }
        self.order
            .fetch(now, self.receiver.inbound(), &mut self.log, &mut self.cx);
        self.report_skipped_cuts();
        more
    }

    fn poll_disk(&mut self, now: Time) -> Result<bool, Fatal> {
        self.checkpoint_if_due(now, false);
        let files_made = self.log.store().provisions();
        let has_checkpointed = self.log.poll_disk(&mut self.cx.counters)?;
        if has_checkpointed {
            self.checkpoints.note_complete();
            self.cx.tell(self.progress());
        }
        Ok(has_checkpointed || files_made != self.log.store().provisions())
    }

    /// The part of a tick that goes on after the replica has diverged.
    fn tick_always(&mut self, now: Time) {
        let progress = self.progress();
        self.cx.link.up.leave(progress);
        self.log.retry_space();
        self.server.tick();
        if let Some(hashes) = self.log.delivery().hashes() {
            self.comparison.tick(now, hashes, &mut self.cx);
        }
    }

    fn tick(&mut self, now: Time) {
        self.announce(now);
        let (log, cx) = (&mut self.log, &mut self.cx);
        if (self.own.as_mut()).is_some_and(|own| own.origin_mut().is_queue_moving()) {
            self.clients.reassure_writers(log.ordered(), cx);
        }
        log.prune_arrivals(now);
        if self.repair.tick(now, &self.order, log, cx) {
            self.checkpoints.demand();
        }
        self.scrub.tick(now, &cx.limits);
        self.trimmer.tick(now, log);
        let retain = retention::limit(log, cx);
        log.set_recycling(retain.is_some());
        if let (Some(own), Some(retain)) = (&mut self.own, retain)
            && !own.origin().has_open_request(Requester::Retention)
            && !self.order.is_far_behind(log, cx)
            && let Some(trim) = self.retention.due_trim(retain, log, &cx.limits)
        {
            own.submit(now, Requester::Retention, trim, cx);
        }
        if let Some(change) = retention::agreed_change(log, cx).filter(|_| self.own.is_some()) {
            cx.tell(change);
        }
        self.stragglers.tick(now, log, cx);
        if let Some(own) = &mut self.own {
            self.clients.abandon(own.tick(now, log, cx));
        }
        self.health.tick(now, &self.order, log);
        self.checkpoint_if_due(now, true);
    }

    fn announce(&mut self, now: Time) {
        if self.log.format() == Format::Two
            && self.outlook(now).is_current
            && let Some(own) = &mut self.own
            && let Some(what) = self.announcer.tick(now, self.log.delivery(), &self.cx)
        {
            own.announce(now, what, &self.log, &mut self.cx);
        }
    }

    fn checkpoint_if_due(&mut self, now: Time, is_tick: bool) {
        let (order, log) = (&self.order, &mut self.log);
        if (self.checkpoints).poll(now, is_tick, order, log, &mut self.cx) {
            let saved = Saved {
                instance: order.next(),
                keep: log.keep(),
                first: log.base_position(),
                complete: log.gaps().complete(),
                scrubbed: self.scrub.restart_point(log),
                recovering: self.repair.is_recovering(),
            };
            log.checkpoint(&saved, self.comparison.divergence());
        }
    }

    /// The server, with what it must be lent.
    fn server(&mut self) -> (&mut Server, Sources<'_>, &mut Context) {
        let sources = Sources {
            log: &mut self.log,
            origin: self.own.as_ref().map(OwnStream::origin),
            instance: self.order.next(),
            fetcher: &mut self.fetcher,
        };
        (&mut self.server, sources, &mut self.cx)
    }

    fn outlook(&self, now: Time) -> Outlook {
        let is_in_touch = self.order.is_in_touch(now);
        Outlook {
            is_leftover: self.node.is_leftover,
            is_current: is_in_touch
                && !self.order.is_far_behind(&self.log, &self.cx)
                && !self.health.has_fallen_behind(now),
            is_delivery_stuck: is_in_touch && self.repair.is_delivery_stuck(),
            are_entries_unobtainable: self.order.are_entries_unobtainable(&self.cx),
        }
    }

    fn report_skipped_cuts(&mut self) {
        if self.order.take_skipped_cuts() {
            self.cx.tell(self.progress());
        }
    }

    fn progress(&self) -> Up {
        Up::Progress {
            next: self.order.next(),
            kept: self.checkpoints.flushed(),
        }
    }
}

/// Output.
impl Replica {
    /// The next send for LAN 1.
    pub fn pop_transmit(&mut self) -> Option<Transmit> {
        self.cx.outbox.pop(&mut self.cx.counters)
    }

    /// The next message for a client.
    pub fn pop_reply(&mut self) -> Option<(ConnId, ToClient)> {
        self.clients.pop_reply()
    }

    /// The next paused connection that may be read again.
    pub fn pop_resumed(&mut self) -> Option<ConnId> {
        self.clients.pop_resumed()
    }

    /// When to poll again if nothing else happens.
    pub fn deadline(&self) -> Time {
        if let Some(until) = self.rests_until {
            return until;
        } else if self.comparison.has_diverged() {
            return self.next_tick + TICK_SLACK;
        }
        let deadlines = [
            self.origin().map_or(Time::NEVER, Origin::deadline),
            self.log.assembly().deadline(),
            self.log.holdings().deadline(),
            self.order.deadline(&self.log),
            self.fetcher.deadline(),
        ];
        deadlines
            .into_iter()
            .fold(self.next_tick + TICK_SLACK, Time::min)
    }
}
