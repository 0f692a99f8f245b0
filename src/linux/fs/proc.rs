//! `/proc`: the system, and each process and thread.

use std::ffi::OsString;
use std::fmt::Write;

use zerocopy::IntoBytes;

use super::synthetic::{Synthetic, directory, find_among, text};
use crate::linux::call::Call;
use crate::linux::errno::{ENOENT, Errno};
use crate::linux::io::TERMINAL_MAJOR;
use crate::linux::mm::{Area, AreaFlags, PAGE, Protection, STACK_TOP};
use crate::linux::process::{Life, MAX_THREADS, PID_LIMIT, Pid, Process};
use crate::linux::system::HOST_NAME;
use crate::linux::task::{State, Tid, USER};
use crate::linux::time::{Clock, EPOCH_SECONDS, SECOND, TICK, UPTIME};

const SYSTEM_FILES: &str =
    "cpuinfo loadavg meminfo mounts self stat sys thread-self uptime version";
const THREAD_FILES: &str = "auxv cgroup cmdline comm cwd environ exe fd maps mountinfo mounts root smaps stat statm status";

fn nul_separated(strings: &[OsString]) -> Synthetic {
    let terminated = strings
        .iter()
        .flat_map(|string| [string.as_encoded_bytes(), b"\0"]);
    Synthetic::File(terminated.flatten().copied().collect())
}

fn numbered<T: ToString>(numbers: impl Iterator<Item = T>) -> impl Iterator<Item = String> {
    numbers.map(|number| number.to_string())
}

fn sysctl(parts: &[&str], release: &str) -> Result<Synthetic, Errno> {
    let files = [
        ("fs/pipe-max-size", (1 << 20).to_string()),
        ("kernel/hostname", HOST_NAME.into()),
        ("kernel/osrelease", release.into()),
        ("kernel/ostype", "Linux".into()),
        ("kernel/pid_max", PID_LIMIT.to_string()),
        ("kernel/threads-max", MAX_THREADS.to_string()),
        ("net/core/somaxconn", "4096".into()),
        ("vm/max_map_count", "65530".into()),
        ("vm/mmap_min_addr", PAGE.to_string()),
        ("vm/overcommit_memory", "0".into()),
    ];
    find_among(&files, parts)
}

impl Call<'_> {
    pub(super) fn proc_file(&self, parts: &[&str]) -> Result<Synthetic, Errno> {
        let kernel = &*self.kernel;
        Ok(match parts {
            [] => {
                let names = SYSTEM_FILES.split(' ').map(String::from);
                Synthetic::Directory(numbered(kernel.processes.keys()).chain(names).collect())
            }
            ["cpuinfo"] => text(self.cpu_information()),
            ["loadavg"] => text(format!(
                "0.00 0.00 0.00 1/{} {}\n",
                kernel.threads.count(),
                kernel.last_id
            )),
            ["meminfo"] => {
                let total = kernel.options.memory >> 10;
                let free = total.saturating_sub(kernel.memory.resident() >> 10);
                text(format!(
                    "MemTotal:       {total} kB\nMemFree:        {free} kB\nMemAvailable:   {free} kB\n"
                ))
            }
            ["mounts"] => Synthetic::Symlink("self/mounts".into()),
            ["self"] => Synthetic::Symlink(self.pid.to_string().into()),
            ["stat"] => text(self.system_statistics()),
            ["sys", rest @ ..] => sysctl(rest, kernel.options.release())?,
            ["thread-self"] => Synthetic::Symlink(format!("{}/task/{}", self.pid, self.tid).into()),
            ["uptime"] => {
                let ticks = self.now(Clock::Monotonic) / TICK;
                text(format!("{}.{:02} 0.00\n", ticks / 100, ticks % 100))
            }
            ["version"] => text(format!(
                "Linux version {} ({HOST_NAME}) #1 SMP\n",
                kernel.options.release()
            )),
            [id, rest @ ..] => {
                let id = id.parse().map_err(|_| ENOENT)?;
                let pid = kernel.process_named(id).ok_or(ENOENT)?;
                let mut threads = kernel.threads.of(pid).map(|(tid, _)| tid);
                match rest {
                    [] => directory(&format!("{THREAD_FILES} task")),
                    ["task"] => Synthetic::Directory(numbered(threads).collect()),
                    ["task", tid, rest @ ..] => {
                        let tid = threads.find(|it| it.to_string() == *tid).ok_or(ENOENT)?;
                        self.thread_file(pid, tid, Clock::Thread(tid), rest)?
                    }
                    _ => self.thread_file(pid, id, Clock::Process(pid), rest)?,
                }
            }
        })
    }

    /// `clock` tells whose CPU time it shows.
    fn thread_file(
        &self,
        pid: Pid,
        tid: Tid,
        clock: Clock,
        parts: &[&str],
    ) -> Result<Synthetic, Errno> {
        let (kernel, process) = (&*self.kernel, self.kernel.process(pid));
        let table = || kernel.files.table(process.table);
        Ok(match parts {
            [] => directory(THREAD_FILES),
            ["cgroup"] => text("0::/\n"),
            ["comm"] if kernel.threads.find(tid).is_some() => Synthetic::ThreadName(tid),
            ["comm"] => text(process.name() + "\n"),
            ["stat"] => text(self.thread_statistics(pid, tid, clock)),
            ["status"] => text(self.thread_status(pid, tid)),
            ["statm"] => {
                let [size, resident] = self.memory_use(process).map(|bytes| bytes / PAGE);
                text(format!("{size} {resident} 0 0 0 0 0\n"))
            }
            ["auxv" | "cmdline" | "environ" | "maps" | "smaps"] if process.has_ended() => text(""),
            _ if process.has_ended() => return Err(ENOENT),
            ["auxv"] => Synthetic::File(process.program.auxiliary.as_bytes().into()),
            ["cmdline"] => nul_separated(&process.program.arguments),
            ["environ"] => nul_separated(&process.program.environment),
            ["cwd"] => Synthetic::Symlink(process.directory.to_path_buf()),
            ["exe"] => Synthetic::Symlink(process.program.executable.clone()),
            ["root"] => Synthetic::Symlink("/".into()),
            ["fd"] => Synthetic::Directory(numbered(table().descriptors()).collect()),
            ["fd", fd] => Synthetic::Descriptor(
                fd.parse()
                    .ok()
                    .and_then(|fd| table().file(fd).ok())
                    .ok_or(ENOENT)?,
            ),
            ["maps"] => text(self.mappings(process, false)),
            ["smaps"] => text(self.mappings(process, true)),
            ["mountinfo"] => text("1 1 0:1 / / rw - tmpfs tmpfs rw\n"),
            ["mounts"] => text("tmpfs / tmpfs rw 0 0\n"),
            _ => return Err(ENOENT),
        })
    }

    /// How much it has mapped, and how much of that is in RAM.
    fn memory_use(&self, process: &Process) -> [u64; 2] {
        let memory = &self.kernel.memory;
        let space = memory
            .find_space(process.space)
            .filter(|_| !process.has_ended());
        space.map_or([0; 2], |space| {
            let resident = space
                .areas()
                .iter()
                .map(|area| memory.resident_in(process.space, area));
            [space.mapped(), resident.sum()]
        })
    }

    fn mappings(&self, process: &Process, in_detail: bool) -> String {
        let (space, mut text) = (self.kernel.memory.space(process.space), String::new());
        for area in space.areas().iter() {
            let flag = |flag, letter| {
                if area.protection.contains(flag) {
                    letter
                } else {
                    '-'
                }
            };
            let flags = [
                flag(Protection::READ, 'r'),
                flag(Protection::WRITE, 'w'),
                flag(Protection::EXECUTE, 'x'),
                if area.is(AreaFlags::SHARED) { 's' } else { 'p' },
            ];
            let (offset, name) = match &area.backing {
                Some(backing) => (backing.offset, backing.file.path.to_string_lossy()),
                None if area.range.end == STACK_TOP => (0, "[stack]".into()),
                None if area.range.contains(&space.heap.start) => (0, "[heap]".into()),
                None => (0, "".into()),
            };
            let (start, end, flags) = (area.range.start, area.range.end, String::from_iter(flags));
            let _ = writeln!(
                text,
                "{start:08x}-{end:08x} {flags} {offset:08x} 00:00 0 {name}"
            );
            if in_detail {
                text += &self.mapping_details(process, area);
            }
        }
        text
    }

    /// Which of its pages other processes share is not counted.
    fn mapping_details(&self, process: &Process, area: &Area) -> String {
        let resident = self.kernel.memory.resident_in(process.space, area);
        let sizes = [
            ("Size:", area.length()),
            ("KernelPageSize:", PAGE),
            ("Rss:", resident),
            ("Swap:", 0),
        ];
        sizes
            .map(|(name, bytes)| format!("{name:16}{:8} kB\n", bytes >> 10))
            .concat()
    }

    /// The name, and the state with its letter.
    fn name_and_state(&self, process: &Process, tid: Tid) -> (String, &'static str) {
        let thread = self.kernel.threads.find(tid);
        let state = match (process.life, thread.map(|thread| thread.state)) {
            (_, None) => "Z (zombie)",
            (Life::Stopped, _) => "T (stopped)",
            (_, Some(State::Blocked)) => "S (sleeping)",
            _ => "R (running)",
        };
        (
            thread.map_or_else(|| process.name(), |thread| thread.name()),
            state,
        )
    }

    fn thread_statistics(&self, pid: Pid, tid: Tid, clock: Clock) -> String {
        let (process, thread) = (self.kernel.process(pid), self.kernel.threads.find(tid));
        let ((name, state), [size, resident]) =
            (self.name_and_state(process, tid), self.memory_use(process));
        let terminal = self.kernel.files.terminal_of(process.session);
        let nice = thread.map_or(0, |thread| thread.nice as u64);
        // By their numbers in proc(5). The others are 0.
        let known = [
            (4, process.parent.into()),
            (5, process.group.into()),
            (6, process.session.into()),
            (
                7,
                terminal.map_or(0, |it| TERMINAL_MAJOR << 8 | u64::from(it.0)),
            ),
            (8, terminal.map_or(u64::MAX, |it| it.1.into())),
            (14, self.now(clock) / TICK),
            (16, process.children_used.nanos / TICK),
            (18, 20 + nice),
            (19, nice),
            (20, process.threads.max(1) as u64),
            (22, (UPTIME + process.started) / TICK),
            (23, size),
            (24, resident / PAGE),
            (
                39,
                thread.and_then(|thread| thread.hart).unwrap_or(0) as u64,
            ),
        ];
        let value = |number| {
            known
                .iter()
                .find(|it| it.0 == number)
                .map_or(0, |it| it.1 as i64)
        };
        let fields: Vec<String> = numbered((4..=52).map(value)).collect();
        format!("{tid} ({name}) {} {}\n", &state[..1], fields.join(" "))
    }

    fn thread_status(&self, pid: Pid, tid: Tid) -> String {
        let (process, thread) = (self.kernel.process(pid), self.kernel.threads.find(tid));
        let ((name, state), [size, resident]) =
            (self.name_and_state(process, tid), self.memory_use(process));
        let (ids, set) = (format!("{USER}\t{USER}\t{USER}\t{USER}"), |set: u64| {
            format!("{set:016x}")
        });
        let [pending, ignored, caught] = process.signals.sets().map(set);
        let lines = [
            ("Name", name),
            ("Umask", format!("{:04o}", process.umask)),
            ("State", state.into()),
            ("Tgid", pid.to_string()),
            ("Pid", tid.to_string()),
            ("PPid", process.parent.to_string()),
            ("TracerPid", "0".into()),
            ("Uid", ids.clone()),
            ("Gid", ids),
            ("VmSize", format!("{} kB", size >> 10)),
            ("VmRSS", format!("{} kB", resident >> 10)),
            ("Threads", process.threads.max(1).to_string()),
            ("ShdPnd", pending),
            (
                "SigBlk",
                set(thread.map_or(0, |thread| thread.signals.mask)),
            ),
            ("SigIgn", ignored),
            ("SigCgt", caught),
        ];
        lines
            .map(|(name, value)| format!("{name}:\t{value}\n"))
            .concat()
    }

    /// Each hart has been in user mode for its instructions, and idle otherwise.
    fn system_statistics(&self) -> String {
        let uptime = self.now(Clock::Monotonic) / TICK;
        let line = |name: &str, busy: u64, total: u64| {
            format!("{name} {busy} 0 0 {} 0 0 0 0 0 0\n", total - busy)
        };
        let busy = self.core.harts.iter().map(|hart| hart.retired / TICK);
        let mut text = line("cpu ", busy.clone().sum(), uptime * busy.len() as u64);
        text.extend(
            busy.enumerate()
                .map(|(hart, busy)| line(&format!("cpu{hart}"), busy, uptime)),
        );
        text + &format!("btime {}\n", EPOCH_SECONDS - UPTIME / SECOND)
    }

    fn cpu_information(&self) -> String {
        let isa = self.core.settings().isa;
        let describe = |hart| {
            format!("processor\t: {hart}\nhart\t\t: {hart}\nisa\t\t: {isa}\nmmu\t\t: sv48\n\n")
        };
        (0..self.core.harts.len()).map(describe).collect()
    }
}
