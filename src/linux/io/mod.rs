//! Descriptors, and the open files behind them.

mod descriptors;
mod epoll;
mod poll;
mod transfer;

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

pub use poll::Events;

use super::errno::*;
use super::fs::{Content, Device, Kind};
use super::signal::SignalSet;
use crate::machine::Stream;

/// Names an open file description. No number is used twice.
pub type FileId = u64;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OpenFlags: u32 {
        const WRITE_ONLY = 0o1;
        const READ_WRITE = 0o2;
        const CREATE = 0o100;
        const EXCLUSIVE = 0o200;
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
        !self.contains(Self::WRITE_ONLY)
    }

    pub fn writable(self) -> bool {
        self.intersects(Self::WRITE_ONLY | Self::READ_WRITE)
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
    Regular(Content),
    /// With its entries as they were when reading began.
    Directory(Option<Arc<[(OsString, Kind)]>>),
    Device(Device),
    /// The reading end of a pipe, which holds the bytes.
    PipeReader {
        bytes: VecDeque<u8>,
        capacity: usize,
        writer: FileId,
    },
    PipeWriter {
        reader: FileId,
    },
    Event {
        count: u64,
        semaphore: bool,
    },
    /// A timerfd's expiries since it was last read.
    Timer(u64),
    Signals(SignalSet),
    Epoll(epoll::Interests),
}

#[derive(Clone)]
pub struct OpenFile {
    pub object: Object,
    pub flags: OpenFlags,
    pub path: Arc<Path>,
    pub offset: u64,
    /// Counts the changes that an edge-triggered wait reports: for reading, and for writing.
    edges: [u64; 2],
    descriptors: u32,
    /// The `flock` that it holds: whether that is exclusive.
    lock: Option<bool>,
}

#[derive(Clone, Copy)]
struct Descriptor {
    file: FileId,
    close_on_exec: bool,
}

#[derive(Clone)]
pub struct OpenFiles {
    table: Vec<Option<Descriptor>>,
    files: BTreeMap<FileId, OpenFile>,
    next_id: FileId,
    /// The soft limit on descriptors.
    pub limit: u64,
}

impl OpenFiles {
    pub fn standard() -> Self {
        let mut files = Self {
            table: Vec::new(),
            files: BTreeMap::new(),
            next_id: 1,
            limit: 1024,
        };
        let streams = [
            (Object::Input, OpenFlags::empty(), "stdin"),
            (Object::Output(Stream::Out), OpenFlags::WRITE_ONLY, "stdout"),
            (Object::Output(Stream::Err), OpenFlags::WRITE_ONLY, "stderr"),
        ];
        for (object, flags, name) in streams {
            files
                .open_nameless(object, flags, name)
                .expect("the table is empty");
        }
        files
    }

    fn descriptor(&self, fd: i32) -> Result<Descriptor, Errno> {
        self.table.get(fd as usize).copied().flatten().ok_or(EBADF)
    }

    pub fn id(&self, fd: i32) -> Result<FileId, Errno> {
        Ok(self.descriptor(fd)?.file)
    }

    pub fn get(&self, fd: i32) -> Result<&OpenFile, Errno> {
        self.files.get(&self.id(fd)?).ok_or(EBADF)
    }

    pub fn get_mut(&mut self, fd: i32) -> Result<&mut OpenFile, Errno> {
        self.files.get_mut(&self.id(fd)?).ok_or(EBADF)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = i32> {
        (0..self.table.len() as i32).filter(|&fd| self.descriptor(fd).is_ok())
    }

    pub fn contents(&self) -> impl Iterator<Item = &Content> {
        self.files.values().filter_map(|file| match &file.object {
            Object::Regular(content) => Some(content),
            _ => None,
        })
    }

    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut Arc<Path>> {
        self.files.values_mut().map(|file| &mut file.path)
    }

    fn free_descriptor(&self, lowest: u64) -> Result<u64, Errno> {
        (lowest..self.limit)
            .find(|&fd| self.descriptor(fd as i32).is_err())
            .ok_or(EMFILE)
    }

    /// Points a free descriptor at a file.
    fn assign(&mut self, fd: u64, descriptor: Descriptor) -> u64 {
        if self.table.len() <= fd as usize {
            self.table.resize(fd as usize + 1, None);
        }
        self.table[fd as usize] = Some(descriptor);
        self.files
            .entry(descriptor.file)
            .and_modify(|file| file.descriptors += 1);
        fd
    }

    pub fn open(
        &mut self,
        object: Object,
        flags: OpenFlags,
        path: Arc<Path>,
    ) -> Result<u64, Errno> {
        let fd = self.free_descriptor(0)?;
        let file = self.next_id;
        self.next_id += 1;
        let close_on_exec = flags.contains(OpenFlags::CLOSE_ON_EXEC);
        let flags = flags
            - OpenFlags::CLOSE_ON_EXEC
            - OpenFlags::CREATE
            - OpenFlags::EXCLUSIVE
            - OpenFlags::TRUNCATE;
        self.files.insert(
            file,
            OpenFile {
                object,
                flags,
                path,
                offset: 0,
                edges: [0; 2],
                descriptors: 0,
                lock: None,
            },
        );
        Ok(self.assign(
            fd,
            Descriptor {
                file,
                close_on_exec,
            },
        ))
    }

    pub fn open_nameless(
        &mut self,
        object: Object,
        flags: OpenFlags,
        kind: &str,
    ) -> Result<u64, Errno> {
        self.open(
            object,
            flags,
            Path::new(&format!("anon_inode:[{kind}]")).into(),
        )
    }

    pub fn duplicate(&mut self, fd: i32, lowest: u64, close_on_exec: bool) -> Result<u64, Errno> {
        let file = self.id(fd)?;
        Ok(self.assign(
            self.free_descriptor(lowest)?,
            Descriptor {
                file,
                close_on_exec,
            },
        ))
    }

    /// The bytes and capacity of a pipe, while its reading end is open.
    fn pipe(&mut self, reader: FileId) -> Option<(&mut VecDeque<u8>, &mut usize)> {
        match &mut self.files.get_mut(&reader)?.object {
            Object::PipeReader {
                bytes, capacity, ..
            } => Some((bytes, capacity)),
            _ => None,
        }
    }

    /// Records a change that makes a file more ready for `events`.
    fn stir(&mut self, id: FileId, events: Events) {
        if let Some(file) = self.files.get_mut(&id) {
            file.edges[0] += u64::from(events.contains(Events::IN));
            file.edges[1] += u64::from(events.contains(Events::OUT));
        }
    }

    /// Adds expiries to a timerfd.
    pub fn tick(&mut self, id: FileId, expiries: u64) {
        if let Some(OpenFile {
            object: Object::Timer(count),
            ..
        }) = self.files.get_mut(&id)
        {
            *count = count.saturating_add(expiries);
        }
        self.stir(id, Events::IN);
    }

    pub fn has_ticked(&self, id: FileId) -> bool {
        !matches!(
            self.files.get(&id),
            Some(OpenFile {
                object: Object::Timer(0),
                ..
            })
        )
    }

    /// What a report calls a file.
    pub fn describe(&self, id: FileId) -> String {
        self.files.get(&id).map_or("a closed file".into(), |file| {
            file.path.display().to_string()
        })
    }
}
