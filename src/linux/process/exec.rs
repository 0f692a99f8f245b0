//! `execve`. It runs riscv64 programs and `#!` scripts, and never anything on the host.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::loader::{self, Executable, Layout, MAX_STRINGS};
use super::{FIRST_PID, Program, Resource};
use crate::elf::Elf;
use crate::linux::BootError;
use crate::linux::call::{Call, Reply, Stop, notice};
use crate::linux::errno::*;
use crate::linux::fs::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, Content, Inode};
use crate::linux::order::Channel;
use crate::linux::signal::SIGCHLD;

/// Linux's `MAX_ARG_STRLEN`.
const MAX_STRING: usize = 128 << 10;
/// How much of a script's first line counts.
const MAX_FIRST_LINE: usize = 256;
/// How many scripts may name another as their interpreter.
const MAX_SCRIPT_DEPTH: usize = 5;
const MAX_PROGRAM_SIZE: u64 = 2 << 30;

/// The interpreter that a script's first line names, and its one argument.
fn interpreter_line(start: &[u8]) -> Result<Vec<OsString>, Errno> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let trim = |text: &[u8]| {
        let first = text.iter().position(|byte| !is_blank(byte));
        let last = text.iter().rposition(|byte| !is_blank(byte));
        first
            .zip(last)
            .map_or(Vec::new(), |(first, last)| text[first..=last].to_vec())
    };
    let mut lines = start[2..].split(|byte| matches!(byte, b'\n' | 0));
    let line = trim(lines.next().unwrap_or_default());
    require(!line.is_empty(), ENOEXEC)?;
    let words = line.splitn(2, is_blank);
    Ok(words
        .map(|word| OsStr::from_bytes(&trim(word)).into())
        .collect())
}

impl Call<'_> {
    pub fn execve(&mut self, path: u64, arguments: u64, environment: u64) -> Reply {
        self.execveat(AT_FDCWD, path, arguments, environment, 0)
    }

    pub fn execveat(
        &mut self,
        directory: i32,
        path: u64,
        arguments: u64,
        environment: u64,
        flags: u32,
    ) -> Reply {
        require(flags & !(AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) == 0, EINVAL)?;
        let mut name = self.read_path(path)?;
        let (mut executable, mut inode) = self.open_to_execute(directory, &name, flags)?;
        let is_by_descriptor = name.is_relative() && directory != AT_FDCWD;
        if is_by_descriptor {
            let descriptor = PathBuf::from(format!("/dev/fd/{directory}"));
            name = descriptor.iter().chain(&name).collect();
        }
        let mut room = MAX_STRINGS as usize;
        let mut arguments = self.read_strings(arguments, &mut room)?;
        let environment = self.read_strings(environment, &mut room)?;
        if arguments.is_empty() {
            arguments.push(OsString::new());
        }
        let mut script = OsString::from(&name);
        for depth in 0.. {
            let mut start = [0; MAX_FIRST_LINE];
            self.read_file(&inode, 0, &mut start)?;
            if !start.starts_with(b"#!") {
                break;
            }
            require(depth < MAX_SCRIPT_DEPTH, ELOOP)?;
            // The interpreter could not open the script.
            require(
                !(is_by_descriptor && self.closes_on_exec(directory)),
                ENOENT,
            )?;
            let line = interpreter_line(&start)?;
            (executable, inode) = self.open_to_execute(AT_FDCWD, Path::new(&line[0]), 0)?;
            let previous = std::mem::replace(&mut script, line[0].clone());
            arguments.splice(..1, line.into_iter().chain([previous]));
        }
        let mut program = Program {
            executable,
            name,
            arguments,
            environment,
            auxiliary: Vec::new(),
        };
        let layout = self.lay_out(&program, &inode)?;
        let loaded = loader::load(self.kernel, self.core, &mut program, &layout);
        let (space, registers) = loaded.map_err(|error| match error {
            BootError::ArgumentsTooLong => E2BIG,
            BootError::TooLarge(_) => ENOMEM,
            _ => ENOEXEC,
        })?;

        // Nothing fails from here on.
        self.end_other_threads();
        self.leave_space();
        self.release(Channel::Process(self.pid));
        (self.kernel.threads).replace(self.core, self.hart, space, registers);
        self.tid = self.pid;
        self.acquire(Channel::Process(self.pid));
        let thread = self.thread_mut();
        thread.reset_for_exec();
        thread.set_name(program.name.file_name().unwrap_or_default().as_bytes());
        let process = self.process_mut();
        (process.space, process.program) = (space, Arc::new(program));
        (process.has_executed, process.exit_signal) = (true, SIGCHLD);
        process.signals.forget_handlers();
        self.kernel.timers.forget_process(self.pid, false);
        self.close_descriptors_on_exec();
        self.kernel.note_company(self.core);
        self.kernel.expects_malloc_key = true;
        Err(Stop::Returned)
    }

    /// Reads `argv` or `envp`, which take their strings and pointers from `room`.
    fn read_strings(&mut self, mut list: u64, room: &mut usize) -> Result<Vec<OsString>, Errno> {
        let mut strings = Vec::new();
        while let Some(address @ 1..) = self.get_if_given::<u64>(list)? {
            let string = self.read_string(address, MAX_STRING)?.ok_or(E2BIG)?;
            *room = room.checked_sub(string.len() + 9).ok_or(E2BIG)?;
            strings.push(string);
            list = list.wrapping_add(8);
        }
        Ok(strings)
    }

    fn lay_out(&mut self, program: &Program, inode: &Inode) -> Result<Layout, Errno> {
        let executable = self.read_executable(&program.executable, inode)?;
        let mut interpreter = None;
        if let Some(name) = executable.elf.interpreter() {
            let opened = self.open_to_execute(AT_FDCWD, Path::new(name), 0);
            let (path, inode) = opened.inspect_err(|_| {
                let program = &program.executable;
                notice(format!(
                    "the guest tried to run {program:?}, but its dynamic loader {name:?} was not found; give the sysroot with -L"
                ));
            })?;
            interpreter = Some(self.read_executable(&path, &inode).map_err(|_| ELIBBAD)?);
        }
        let first = self.kernel.process(FIRST_PID);
        let shift = match first.program.executable == program.executable {
            true => crate::linux::mm::MMAP_TOP - self.kernel.memory.space(first.space).mmap_top,
            false => loader::shift_for(program),
        };
        Ok(Layout {
            program: executable,
            interpreter,
            shift,
            stack_limit: self.process().limit(Resource::Stack),
        })
    }

    /// Whether this is an ELF file for another machine. If so, the user is told.
    pub fn is_foreign_program(&self, path: &Path, inode: &Inode) -> bool {
        let mut header = [0; 20];
        let is_foreign = self
            .kernel
            .fs
            .read_at(&inode.content, 0, &mut header)
            .is_ok()
            && header.starts_with(&object::elf::ELFMAG)
            && header[18..] != object::elf::EM_RISCV.0.to_le_bytes();
        if is_foreign {
            notice(format!(
                "the guest cannot run {path:?}, which is not a riscv64 program; give -L a root that has one"
            ));
        }
        is_foreign
    }

    fn read_executable(&mut self, path: &Path, inode: &Inode) -> Result<Executable, Errno> {
        self.kernel.write_back(self.core, Some(inode.identity))?;
        let kernel = &mut *self.kernel;
        if let Some(file) = kernel.memory.code_files.get(inode.identity, true, path)
            && let Some(elf) = file.elf(&kernel.fs).cloned()
        {
            return Ok(Executable { elf, file });
        }
        let mut magic = [0; 4];
        kernel.fs.read_at(&inode.content, 0, &mut magic)?;
        require(
            magic == object::elf::ELFMAG && !self.is_foreign_program(path, inode),
            ENOEXEC,
        )?;
        let kernel = &mut *self.kernel;
        let bytes = kernel.fs.read_all(&inode.content, MAX_PROGRAM_SIZE)?;
        let elf = Arc::new(Elf::parse(path, bytes).map_err(|_| ENOEXEC)?);
        let file = kernel
            .memory
            .new_object(path, Content::Program(elf.clone()));
        kernel.memory.code_files.add(inode.identity, true, &file);
        Ok(Executable { elf, file })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_line_has_an_interpreter_and_at_most_one_argument() {
        assert_eq!(
            interpreter_line(b"#!/bin/sh\necho"),
            Ok(vec!["/bin/sh".into()])
        );
        assert_eq!(
            interpreter_line(b"#! /bin/env  a b \t\n"),
            Ok(vec!["/bin/env".into(), "a b".into()])
        );
        assert_eq!(interpreter_line(b"#! \n/bin/sh"), Err(ENOEXEC));
    }
}
