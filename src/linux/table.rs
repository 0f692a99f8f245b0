//! The system calls of riscv64 Linux, by number.

use super::call::{Call, Reply};
use super::errno::*;
use super::task::USER;

/// How `--strace` shows an argument.
pub enum Format {
    Int,
    Long,
    Hex,
    Text,
}

/// Narrows a register to the type that a call declares.
trait Argument {
    fn from_register(value: u64) -> Self;
}

macro_rules! arguments {
    ($($type:ty)*) => {
        $(impl Argument for $type {
            fn from_register(value: u64) -> Self {
                value as Self
            }
        })*
    };
}

arguments!(i32 u32 u64);

fn next<T: Argument>(registers: &mut impl Iterator<Item = u64>, _: Format) -> T {
    T::from_register(registers.next().unwrap_or_default())
}

/// `methods` run the [`Call`] method of their name, `aliases` another one, and `replies` need none.
macro_rules! system_calls {
    (
        methods { $($number:literal $name:ident($($format:ident),*);)* }
        aliases { $($alias_number:literal $alias:ident($($alias_format:ident),*) => $method:ident;)* }
        replies { $($reply_number:literal $replier:ident => $reply:expr;)* }
        missing { $($missing_number:literal $missing:ident)* }
    ) => {
        /// `None` if we do not implement the call.
        pub fn dispatch(call: &mut Call, number: u64, arguments: [u64; 6]) -> Option<Reply> {
            let registers = &mut arguments.into_iter();
            Some(match number {
                $($number => call.$name($(next(registers, Format::$format)),*),)*
                $($alias_number => call.$method($(next(registers, Format::$alias_format)),*),)*
                $($reply_number => $reply,)*
                _ => return None,
            })
        }

        pub fn formats(number: u64) -> &'static [Format] {
            match number {
                $($number => &[$(Format::$format),*],)*
                $($alias_number => &[$(Format::$alias_format),*],)*
                _ => &[],
            }
        }

        pub fn name(number: u64) -> String {
            match number {
                $($number => stringify!($name),)*
                $($alias_number => stringify!($alias),)*
                $($reply_number => stringify!($replier),)*
                $($missing_number => stringify!($missing),)*
                _ => return format!("number {number}"),
            }
            .into()
        }
    };
}

system_calls! {
    methods {
        8 getxattr(Text);
        10 fgetxattr(Int);
        11 listxattr(Text);
        13 flistxattr(Int);
        17 getcwd(Hex, Long);
        19 eventfd2(Int, Hex);
        20 epoll_create1(Hex);
        21 epoll_ctl(Int, Int, Int, Hex);
        22 epoll_pwait(Int, Hex, Int, Int, Hex);
        23 dup(Int);
        24 dup3(Int, Int, Hex);
        25 fcntl(Int, Int, Hex);
        29 ioctl(Int, Hex, Hex);
        32 flock(Int, Int);
        33 mknodat(Int, Text, Hex);
        34 mkdirat(Int, Text, Hex);
        35 unlinkat(Int, Text, Hex);
        36 symlinkat(Text, Int, Text);
        37 linkat(Int, Text, Int, Text, Hex);
        43 statfs(Text, Hex);
        44 fstatfs(Int, Hex);
        45 truncate(Text, Long);
        46 ftruncate(Int, Long);
        47 fallocate(Int, Hex, Long, Long);
        48 faccessat(Int, Text, Int);
        49 chdir(Text);
        50 fchdir(Int);
        52 fchmod(Int, Hex);
        53 fchmodat(Int, Text, Hex);
        54 fchownat(Int, Text, Int, Int, Hex);
        55 fchown(Int, Int, Int);
        56 openat(Int, Text, Hex, Hex);
        57 close(Int);
        59 pipe2(Hex, Hex);
        61 getdents64(Int, Hex, Int);
        62 lseek(Int, Long, Int);
        63 read(Int, Hex, Long);
        64 write(Int, Hex, Long);
        65 readv(Int, Hex, Int);
        66 writev(Int, Hex, Int);
        67 pread64(Int, Hex, Long, Long);
        68 pwrite64(Int, Hex, Long, Long);
        69 preadv(Int, Hex, Int, Long);
        70 pwritev(Int, Hex, Int, Long);
        71 sendfile(Int, Int, Hex, Long);
        72 pselect6(Int, Hex, Hex, Hex, Hex, Hex);
        73 ppoll(Hex, Int, Hex, Hex);
        74 signalfd4(Int, Hex, Long, Hex);
        76 splice(Int, Hex, Int, Hex, Long, Hex);
        77 tee(Int, Int, Long, Hex);
        78 readlinkat(Int, Text, Hex, Int);
        79 newfstatat(Int, Text, Hex, Hex);
        80 fstat(Int, Hex);
        82 fsync(Int);
        85 timerfd_create(Int, Hex);
        86 timerfd_settime(Int, Hex, Hex, Hex);
        87 timerfd_gettime(Int, Hex);
        88 utimensat(Int, Text, Hex, Hex);
        90 capget(Hex, Hex);
        93 exit(Int);
        94 exit_group(Int);
        95 waitid(Int, Int, Hex, Hex, Hex);
        96 set_tid_address(Hex);
        97 unshare(Hex);
        98 futex(Hex, Int, Int, Hex, Hex, Hex);
        99 set_robust_list(Hex, Long);
        100 get_robust_list(Int, Hex, Hex);
        101 nanosleep(Hex, Hex);
        102 getitimer(Int, Hex);
        103 setitimer(Int, Hex, Hex);
        107 timer_create(Int, Hex, Hex);
        108 timer_gettime(Int, Hex);
        109 timer_getoverrun(Int);
        110 timer_settime(Int, Hex, Hex, Hex);
        111 timer_delete(Int);
        113 clock_gettime(Int, Hex);
        114 clock_getres(Int, Hex);
        115 clock_nanosleep(Int, Hex, Hex, Hex);
        118 sched_setparam(Int, Hex);
        119 sched_setscheduler(Int, Int, Hex);
        120 sched_getscheduler(Int);
        121 sched_getparam(Int, Hex);
        122 sched_setaffinity(Int, Int, Hex);
        123 sched_getaffinity(Int, Int, Hex);
        124 sched_yield();
        125 sched_get_priority_max(Int);
        126 sched_get_priority_min(Int);
        127 sched_rr_get_interval(Int, Hex);
        129 kill(Int, Int);
        130 tkill(Int, Int);
        131 tgkill(Int, Int, Int);
        132 sigaltstack(Hex, Hex);
        133 rt_sigsuspend(Hex);
        134 rt_sigaction(Int, Hex, Hex, Long);
        135 rt_sigprocmask(Int, Hex, Hex, Long);
        136 rt_sigpending(Hex);
        137 rt_sigtimedwait(Hex, Hex, Hex);
        138 rt_sigqueueinfo(Int, Int, Hex);
        139 rt_sigreturn();
        140 setpriority(Int, Int, Int);
        141 getpriority(Int, Int);
        145 setreuid(Int, Int);
        146 setuid(Int);
        147 setresuid(Int, Int, Int);
        148 getresuid(Hex, Hex, Hex);
        153 times(Hex);
        154 setpgid(Int, Int);
        155 getpgid(Int);
        156 getsid(Int);
        157 setsid();
        158 getgroups(Int, Hex);
        160 uname(Hex);
        163 getrlimit(Int, Hex);
        164 setrlimit(Int, Hex);
        165 getrusage(Int, Hex);
        166 umask(Hex);
        167 prctl(Int, Hex);
        168 getcpu(Hex, Hex);
        169 gettimeofday(Hex, Hex);
        172 getpid();
        173 getppid();
        178 gettid();
        179 sysinfo(Hex);
        186 msgget(Hex, Hex);
        187 msgctl(Int, Int, Hex);
        188 msgrcv(Int, Hex, Long, Long, Hex);
        189 msgsnd(Int, Hex, Long, Hex);
        190 semget(Hex, Int, Hex);
        191 semctl(Int, Int, Int, Hex);
        192 semtimedop(Int, Hex, Int, Hex);
        193 semop(Int, Hex, Int);
        194 shmget(Hex, Long, Hex);
        195 shmctl(Int, Int, Hex);
        196 shmat(Int, Hex, Hex);
        197 shmdt(Hex);
        198 socket(Int, Hex, Int);
        199 socketpair(Int, Hex, Int, Hex);
        200 bind(Int, Hex, Int);
        201 listen(Int, Int);
        202 accept(Int, Hex, Hex);
        203 connect(Int, Hex, Int);
        204 getsockname(Int, Hex, Hex);
        205 getpeername(Int, Hex, Hex);
        206 sendto(Int, Hex, Long, Hex, Hex, Int);
        207 recvfrom(Int, Hex, Long, Hex, Hex, Hex);
        208 setsockopt(Int, Int, Int, Hex, Int);
        209 getsockopt(Int, Int, Int, Hex, Hex);
        210 shutdown(Int, Int);
        211 sendmsg(Int, Hex, Hex);
        212 recvmsg(Int, Hex, Hex);
        214 brk(Hex);
        215 munmap(Hex, Long);
        216 mremap(Hex, Long, Long, Hex, Hex);
        220 clone(Hex, Hex, Hex, Hex, Hex);
        221 execve(Text, Hex, Hex);
        222 mmap(Hex, Long, Hex, Hex, Int, Hex);
        223 fadvise64(Int, Long, Long, Int);
        226 mprotect(Hex, Long, Hex);
        227 msync(Hex, Long, Hex);
        228 mlock(Hex, Long);
        229 munlock(Hex, Long);
        230 mlockall(Hex);
        231 munlockall();
        232 mincore(Hex, Long, Hex);
        233 madvise(Hex, Long, Int);
        236 get_mempolicy(Hex, Hex, Long, Hex, Hex);
        240 rt_tgsigqueueinfo(Int, Int, Int, Hex);
        242 accept4(Int, Hex, Hex, Hex);
        243 recvmmsg(Int, Hex, Int, Hex);
        258 riscv_hwprobe(Hex, Long, Long, Hex, Hex);
        259 riscv_flush_icache(Hex, Hex, Hex);
        260 wait4(Int, Hex, Hex, Hex);
        261 prlimit64(Int, Int, Hex, Hex);
        269 sendmmsg(Int, Hex, Int, Hex);
        276 renameat2(Int, Text, Int, Text, Hex);
        278 getrandom(Hex, Long, Hex);
        279 memfd_create(Text, Hex);
        281 execveat(Int, Text, Hex, Hex, Hex);
        283 membarrier(Int, Hex);
        284 mlock2(Hex, Long, Hex);
        285 copy_file_range(Int, Hex, Int, Hex, Long, Hex);
        286 preadv2(Int, Hex, Int, Long, Long, Hex);
        287 pwritev2(Int, Hex, Int, Long, Long, Hex);
        291 statx(Int, Text, Hex, Hex, Hex);
        424 pidfd_send_signal(Int, Int, Hex, Hex);
        434 pidfd_open(Int, Hex);
        435 clone3(Hex, Long);
        436 close_range(Int, Int, Hex);
        438 pidfd_getfd(Int, Int, Hex);
        439 faccessat2(Int, Text, Int, Hex);
        441 epoll_pwait2(Int, Hex, Int, Hex, Hex);
        452 fchmodat2(Int, Text, Hex, Hex);
    }
    aliases {
        5 setxattr(Text) => getxattr;
        6 lsetxattr(Text) => getxattr;
        7 fsetxattr(Int) => fgetxattr;
        9 lgetxattr(Text) => getxattr;
        12 llistxattr(Text) => listxattr;
        14 removexattr(Text) => getxattr;
        15 lremovexattr(Text) => getxattr;
        16 fremovexattr(Int) => fgetxattr;
        83 fdatasync(Int) => fsync;
        84 sync_file_range(Int) => fsync;
        143 setregid(Int, Int) => setreuid;
        144 setgid(Int) => setuid;
        149 setresgid(Int, Int, Int) => setresuid;
        150 getresgid(Hex, Hex, Hex) => getresuid;
        267 syncfs(Int) => fsync;
    }
    replies {
        39 umount2 => Err(EPERM.into());
        40 mount => Err(EPERM.into());
        51 chroot => Err(EPERM.into());
        81 sync => Ok(0);
        92 personality => Ok(0);
        112 clock_settime => Err(EPERM.into());
        159 setgroups => Err(EPERM.into());
        161 sethostname => Err(EPERM.into());
        170 settimeofday => Err(EPERM.into());
        174 getuid => Ok(USER.into());
        175 geteuid => Ok(USER.into());
        176 getgid => Ok(USER.into());
        177 getegid => Ok(USER.into());
        213 readahead => Ok(0);
        268 setns => Err(EPERM.into());
        // Runtimes try these and fall back to older calls, so the user need not hear of them.
        293 rseq => Err(ENOSYS.into());
        437 openat2 => Err(ENOSYS.into());
    }
    missing {
        0 io_setup 1 io_destroy 2 io_submit 3 io_cancel 4 io_getevents 18 lookup_dcookie
        26 inotify_init1 27 inotify_add_watch 28 inotify_rm_watch 30 ioprio_set 31 ioprio_get
        41 pivot_root 42 nfsservctl 58 vhangup 60 quotactl 75 vmsplice 89 acct 91 capset
        104 kexec_load 105 init_module 106 delete_module 116 syslog 117 ptrace 128 restart_syscall
        142 reboot 151 setfsuid 152 setfsgid 162 setdomainname 171 adjtimex 180 mq_open
        181 mq_unlink 182 mq_timedsend 183 mq_timedreceive 184 mq_notify 185 mq_getsetattr
        217 add_key 218 request_key 219 keyctl 224 swapon 225 swapoff 234 remap_file_pages 235 mbind
        237 set_mempolicy 238 migrate_pages 239 move_pages 241 perf_event_open 262 fanotify_init
        263 fanotify_mark 264 name_to_handle_at 265 open_by_handle_at 266 clock_adjtime
        270 process_vm_readv 271 process_vm_writev 272 kcmp 273 finit_module 274 sched_setattr
        275 sched_getattr 277 seccomp 280 bpf 282 userfaultfd 288 pkey_mprotect 289 pkey_alloc
        290 pkey_free 292 io_pgetevents 294 kexec_file_load 425 io_uring_setup 426 io_uring_enter
        427 io_uring_register 428 open_tree 429 move_mount 430 fsopen 431 fsconfig 432 fsmount
        433 fspick 440 process_madvise 442 mount_setattr 443 quotactl_fd 444 landlock_create_ruleset
        445 landlock_add_rule 446 landlock_restrict_self 447 memfd_secret 448 process_mrelease
        449 futex_waitv 450 set_mempolicy_home_node
    }
}
