//! Each process's table of descriptors, and what closing the last one for a file does.

use std::path::Path;
use std::sync::Arc;

use super::{FileId, Object, OpenFile, OpenFiles, OpenFlags};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::order::Channel;
use crate::linux::process::Resource;
use crate::linux::task::Sleep;
use crate::machine::Stream;

/// Names a table of descriptors. No number is used twice.
pub type TableId = u64;

#[derive(Clone, Copy)]
struct Descriptor {
    file: FileId,
    close_on_exec: bool,
}

#[derive(Clone, Default)]
pub struct Table(Arc<Vec<Option<Descriptor>>>);

impl Table {
    fn get(&self, fd: i32) -> Result<Descriptor, Errno> {
        self.0.get(fd as usize).copied().flatten().ok_or(EBADF)
    }

    pub fn file(&self, fd: i32) -> Result<FileId, Errno> {
        Ok(self.get(fd)?.file)
    }

    /// No descriptor from this one on is open.
    pub fn end(&self) -> usize {
        self.0.len()
    }

    pub fn descriptors(&self) -> impl Iterator<Item = i32> {
        (0..self.end() as i32).filter(|&fd| self.get(fd).is_ok())
    }

    fn set(&mut self, fd: i32, descriptor: Option<Descriptor>) {
        let table = Arc::make_mut(&mut self.0);
        if table.len() <= fd as usize {
            table.resize(fd as usize + 1, None);
        }
        table[fd as usize] = descriptor;
    }
}

fn nameless(kind: &str) -> Arc<Path> {
    Path::new(&format!("anon_inode:[{kind}]")).into()
}

impl OpenFiles {
    pub fn table(&self, id: TableId) -> &Table {
        &self.tables[&id]
    }

    fn add_table(&mut self, table: Table) -> TableId {
        for descriptor in table.0.iter().flatten() {
            self.hold(descriptor.file);
        }
        let id = self.new_id();
        self.tables.insert(id, table);
        id
    }

    pub fn copy_table(&mut self, id: TableId) -> TableId {
        self.add_table(self.table(id).clone())
    }

    /// The first process's.
    pub fn standard_table(&mut self) -> TableId {
        let streams = [
            (Object::Input, OpenFlags::empty(), "stdin"),
            (Object::Output(Stream::Out), OpenFlags::WRITE_ONLY, "stdout"),
            (Object::Output(Stream::Err), OpenFlags::WRITE_ONLY, "stderr"),
        ];
        let descriptors = streams.map(|(object, flags, name)| {
            Some(Descriptor {
                file: self.add(object, flags, nameless(name)),
                close_on_exec: false,
            })
        });
        self.add_table(Table(Arc::new(descriptors.into())))
    }
}

impl Call<'_> {
    pub fn table(&self) -> &Table {
        self.kernel.files.table(self.process().table)
    }

    fn set_descriptor(&mut self, fd: i32, descriptor: Option<Descriptor>) {
        let id = self.process().table;
        self.lock(Channel::Descriptors(id));
        (self.kernel.files.tables.entry(id).or_default()).set(fd, descriptor);
    }

    /// A call that has slept goes on with the file that it began with.
    pub fn file_id(&self, fd: i32) -> Result<FileId, Errno> {
        match self.resumed.as_ref().and_then(|sleep| sleep.file) {
            Some((held, file)) if held == fd => Ok(file),
            _ => self.table().file(fd),
        }
    }

    pub fn file(&self, fd: i32) -> Result<&OpenFile, Errno> {
        self.kernel.files.get(self.file_id(fd)?)
    }

    pub fn file_mut(&mut self, fd: i32) -> Result<&mut OpenFile, Errno> {
        self.kernel.files.get_mut(self.file_id(fd)?)
    }

    pub fn descriptor_limit(&self) -> u64 {
        self.process().limit(Resource::Descriptors)
    }

    pub fn free_descriptor(&self, lowest: u64) -> Result<u64, Errno> {
        let table = self.table();
        let free = (lowest..self.descriptor_limit()).find(|&fd| table.get(fd as i32).is_err());
        free.ok_or(EMFILE)
    }

    /// Checks that `count` more files can be opened.
    pub fn require_descriptors(&self, count: usize) -> Result<(), Errno> {
        (0..count).try_fold(0, |lowest, _| self.free_descriptor(lowest).map(|fd| fd + 1))?;
        self.kernel.files.require_room(count)
    }

    /// Gives a file the first free descriptor from `lowest` on.
    pub fn install(
        &mut self,
        file: FileId,
        lowest: u64,
        close_on_exec: bool,
    ) -> Result<u64, Errno> {
        let fd = self.free_descriptor(lowest)?;
        self.kernel.files.hold(file);
        self.set_descriptor(
            fd as i32,
            Some(Descriptor {
                file,
                close_on_exec,
            }),
        );
        Ok(fd)
    }

    pub fn open(
        &mut self,
        object: Object,
        flags: OpenFlags,
        path: Arc<Path>,
    ) -> Result<u64, Errno> {
        self.require_descriptors(1)?;
        let file = self.kernel.files.add(object, flags, path);
        self.install(file, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC))
    }

    pub fn open_nameless(
        &mut self,
        object: Object,
        flags: OpenFlags,
        kind: &str,
    ) -> Result<u64, Errno> {
        self.open(object, flags, nameless(kind))
    }

    pub fn hold_file_of(&mut self, sleep: &Sleep) {
        if let Some((_, file)) = sleep.file {
            self.kernel.files.hold(file);
        }
    }

    pub fn drop_file_of(&mut self, sleep: &Sleep) {
        if let Some((_, file)) = sleep.file {
            self.drop_files(vec![file]);
        }
    }

    /// Gives up one use of each file. Closing a socket gives up the files that waited in it.
    pub fn drop_files(&mut self, mut files: Vec<FileId>) {
        let mut has_closed = false;
        while let Some(id) = files.pop() {
            let Some(file) = self.kernel.files.find_mut(id) else {
                continue;
            };
            file.users -= 1;
            if file.users > 0 {
                continue;
            }
            self.lock_file(id);
            self.unlock_all_of_file(id);
            has_closed = true;
            match self.kernel.files.files.remove(&id).map(|file| file.object) {
                Some(Object::Pipe { pipe, .. }) => self.kernel.files.close_pipe_end(pipe, id),
                Some(Object::Socket(socket)) => files.extend(self.close_socket(id, *socket)),
                Some(Object::Terminal(number, side)) => self.close_terminal(number, side, id),
                Some(Object::Timer(_)) => self.kernel.timers.forget_file(id),
                Some(Object::Regular(_)) => self.collect_files(),
                _ => {}
            }
        }
        if has_closed {
            self.kernel.wake_file_waiters(self.core);
        }
    }

    pub fn close(&mut self, fd: i32) -> Reply {
        self.lock(Channel::Descriptors(self.process().table));
        let file = self.table().file(fd)?;
        self.set_descriptor(fd, None);
        self.unlock_records(file);
        self.drop_files(vec![file]);
        Ok(0)
    }

    fn close_where(&mut self, is_meant: impl Fn(i32, Descriptor) -> bool) {
        let table = self.table().clone();
        for fd in table.descriptors() {
            if table
                .get(fd)
                .is_ok_and(|descriptor| is_meant(fd, descriptor))
            {
                let _ = self.close(fd);
            }
        }
    }

    fn shares_table(&self) -> bool {
        let (own, table) = (self.pid, self.process().table);
        (self.kernel.live_processes()).any(|(pid, other)| pid != own && other.table == table)
    }

    pub fn unshare_descriptors(&mut self) {
        if self.shares_table() {
            self.process_mut().table = self.kernel.files.copy_table(self.process().table);
        }
    }

    pub fn close_descriptors_on_exec(&mut self) {
        self.unshare_descriptors();
        self.close_where(|_, descriptor| descriptor.close_on_exec);
    }

    /// For a process that ends.
    pub fn drop_descriptors(&mut self) {
        self.unshare_descriptors();
        self.close_where(|_, _| true);
        let table = self.process().table;
        self.kernel.files.tables.remove(&table);
    }

    pub fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Reply {
        const UNSHARE: u32 = 2;
        const ONLY_ON_EXEC: u32 = 4;
        require(
            first <= last && flags & !(UNSHARE | ONLY_ON_EXEC) == 0,
            EINVAL,
        )?;
        if flags & UNSHARE != 0 {
            self.unshare_descriptors();
        }
        let is_meant = |fd: i32| (first..=last).contains(&(fd as u32));
        if flags & ONLY_ON_EXEC == 0 {
            self.close_where(|fd, _| is_meant(fd));
            return Ok(0);
        }
        for fd in self
            .table()
            .clone()
            .descriptors()
            .filter(|&fd| is_meant(fd))
        {
            self.set_close_on_exec(fd, true)?;
        }
        Ok(0)
    }

    pub fn dup(&mut self, fd: i32) -> Reply {
        Ok(self.install(self.file_id(fd)?, 0, false)?)
    }

    pub fn dup3(&mut self, fd: i32, new: i32, flags: u32) -> Reply {
        require(
            fd != new && flags & !OpenFlags::CLOSE_ON_EXEC.bits() == 0,
            EINVAL,
        )?;
        require((new as u64) < self.descriptor_limit(), EBADF)?;
        let file = self.file_id(fd)?;
        let _ = self.close(new);
        Ok(self.install(file, new as u64, flags != 0)?)
    }

    pub fn closes_on_exec(&self, fd: i32) -> bool {
        self.table()
            .get(fd)
            .is_ok_and(|descriptor| descriptor.close_on_exec)
    }

    pub(super) fn set_close_on_exec(&mut self, fd: i32, close_on_exec: bool) -> Reply {
        let file = self.table().file(fd)?;
        self.set_descriptor(
            fd,
            Some(Descriptor {
                file,
                close_on_exec,
            }),
        );
        Ok(0)
    }
}
