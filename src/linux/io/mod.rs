//! Open files, which descriptors of any number of processes may point to.

mod buffers;
mod control;
mod descriptors;
mod epoll;
mod locks;
mod pipe;
mod poll;
mod splice;
mod terminal;
mod transfer;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

pub use buffers::Buffers;
pub use descriptors::TableId;
pub use poll::Events;
pub use terminal::{Side, TERMINAL_MAJOR};

use super::errno::*;
use super::fs::{Content, Device, Inode, Kind};
use super::net::Socket;
use super::process::Pid;
use super::signal::SignalSet;
use super::task::Tid;
use crate::machine::Stream;
use descriptors::Table;

/// Names an open file description, or a pipe. No number is used twice.
pub type FileId = u64;

/// How many files all processes together may have open.
const MAX_FILES: usize = 100_000;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OpenFlags: u32 {
        const WRITE_ONLY = 0o1;
        const READ_WRITE = 0o2;
        const CREATE = 0o100;
        const EXCLUSIVE = 0o200;
        const NO_CONTROLLING_TERMINAL = 0o400;
        const TRUNCATE = 0o1000;
        const APPEND = 0o2000;
        const NON_BLOCKING = 0o4000;
        const DIRECTORY = 0o20_0000;
        const NO_FOLLOW = 0o40_0000;
        const CLOSE_ON_EXEC = 0o200_0000;
        const PATH = 0o1000_0000;
        const TEMPORARY = 0o2000_0000;
    }
}

impl OpenFlags {
    pub fn readable(self) -> bool {
        !self.intersects(Self::WRITE_ONLY | Self::PATH)
    }

    pub fn writable(self) -> bool {
        self.intersects(Self::WRITE_ONLY | Self::READ_WRITE) && !self.contains(Self::PATH)
    }

    /// Checks the flags that `eventfd2` and its like share.
    pub fn of_new_file(bits: u32) -> Result<Self, Errno> {
        let flags = Self::from_bits_retain(bits);
        require(
            (Self::NON_BLOCKING | Self::CLOSE_ON_EXEC).contains(flags),
            EINVAL,
        )?;
        Ok(flags | Self::READ_WRITE)
    }
}

#[derive(Clone)]
pub enum Object {
    /// The standard streams look like pipes wherever they lead, so that buffering is the same.
    Input,
    Output(Stream),
    Regular(Inode),
    /// With its entries as they were when reading began.
    Directory(Option<Arc<[(OsString, Kind)]>>),
    Device(Device),
    /// Anything but a directory that was opened with `O_PATH`.
    Path,
    /// A thread's `comm` in `/proc`, opened for writing.
    ThreadName(Tid),
    /// `partners` is how often the other end had been opened before, unless it was open then.
    Pipe {
        pipe: FileId,
        partners: Option<u64>,
    },
    Socket(Box<Socket>),
    Terminal(u32, Side),
    Event {
        count: u64,
        semaphore: bool,
    },
    /// A timerfd's expiries since it was last read.
    Timer(u64),
    Signals(SignalSet),
    Epoll(epoll::Interests),
    /// A pidfd.
    Process(Pid),
}

#[derive(Clone)]
pub struct OpenFile {
    pub object: Object,
    pub flags: OpenFlags,
    pub path: Arc<Path>,
    pub offset: u64,
    /// Counts the changes that an edge-triggered wait reports: for reading, and for writing.
    edges: [u64; 2],
    /// Descriptors, calls that sleep on it, and sockets that it waits in.
    users: u32,
    /// What `F_SETOWN` has set. No `SIGIO` is sent.
    owner: i32,
}

#[derive(Clone, Default)]
pub struct OpenFiles {
    files: BTreeMap<FileId, OpenFile>,
    tables: BTreeMap<TableId, Table>,
    pipes: BTreeMap<FileId, pipe::Pipe>,
    terminals: BTreeMap<u32, terminal::Terminal>,
    locks: Vec<locks::Lock>,
    last_id: FileId,
}

impl OpenFiles {
    fn new_id(&mut self) -> FileId {
        self.last_id += 1;
        self.last_id
    }

    /// The id that the next file will get.
    pub fn next_id(&self) -> FileId {
        self.last_id + 1
    }

    pub fn find(&self, id: FileId) -> Option<&OpenFile> {
        self.files.get(&id)
    }

    pub fn find_mut(&mut self, id: FileId) -> Option<&mut OpenFile> {
        self.files.get_mut(&id)
    }

    pub fn get(&self, id: FileId) -> Result<&OpenFile, Errno> {
        self.find(id).ok_or(EBADF)
    }

    pub fn get_mut(&mut self, id: FileId) -> Result<&mut OpenFile, Errno> {
        self.find_mut(id).ok_or(EBADF)
    }

    pub fn require_room(&self, count: usize) -> Result<(), Errno> {
        require(self.files.len() + count <= MAX_FILES, ENFILE)
    }

    /// A new file. Somebody must [`Self::hold`] it at once.
    pub fn add(&mut self, object: Object, flags: OpenFlags, path: Arc<Path>) -> FileId {
        let for_opening = OpenFlags::CLOSE_ON_EXEC
            | OpenFlags::CREATE
            | OpenFlags::EXCLUSIVE
            | OpenFlags::NO_CONTROLLING_TERMINAL
            | OpenFlags::TRUNCATE;
        let file = OpenFile {
            object,
            flags: flags - for_opening,
            path,
            offset: 0,
            edges: [0; 2],
            users: 0,
            owner: 0,
        };
        let id = self.new_id();
        self.files.insert(id, file);
        id
    }

    pub fn hold(&mut self, id: FileId) {
        self.files.entry(id).and_modify(|file| file.users += 1);
    }

    pub fn contents(&self) -> impl Iterator<Item = &Content> {
        self.files.values().filter_map(|file| match &file.object {
            Object::Regular(inode) => Some(&inode.content),
            _ => None,
        })
    }

    pub fn sockets_with_peer(&self, peer: FileId) -> Vec<FileId> {
        let has_it =
            |file: &OpenFile| matches!(&file.object, Object::Socket(it) if it.peer() == Some(peer));
        let sockets = self.files.iter().filter(|(_, file)| has_it(file));
        sockets.map(|(&id, _)| id).collect()
    }

    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut Arc<Path>> {
        self.files.values_mut().map(|file| &mut file.path)
    }

    /// Records a change that makes a file more ready for `events`.
    pub fn add_edge(&mut self, id: FileId, events: Events) {
        if let Some(file) = self.files.get_mut(&id) {
            file.edges[0] += u64::from(events.contains(Events::IN));
            file.edges[1] += u64::from(events.contains(Events::OUT));
        }
    }

    /// Adds expiries to a timerfd.
    pub fn tick(&mut self, id: FileId, expiries: u64) {
        if let Some(Object::Timer(count)) = self.find_mut(id).map(|file| &mut file.object) {
            *count = count.saturating_add(expiries);
        }
        self.add_edge(id, Events::IN);
    }

    pub fn has_ticked(&self, id: FileId) -> bool {
        !matches!(
            self.find(id).map(|file| &file.object),
            Some(Object::Timer(0))
        )
    }

    /// What a report calls a file.
    pub fn describe(&self, id: FileId) -> String {
        match self.find(id) {
            Some(OpenFile {
                object: Object::Socket(socket),
                ..
            }) => socket.to_string(),
            Some(file) => file.path.to_string_lossy().escape_debug().to_string(),
            None => "a closed file".into(),
        }
    }
}
