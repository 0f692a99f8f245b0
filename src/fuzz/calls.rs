//! Random system calls, with plausible and wild arguments.

use super::choices::Choices;
use super::runs::{self, LINUX_ORIGIN};
use std::fs;

/// Eight records of eight doublewords, for the structures that calls read and write.
const RECORDS: u64 = LINUX_ORIGIN + 0x1000;
/// Each of [`PATHS`] takes [`PATH_SIZE`] bytes here.
const STRINGS: u64 = RECORDS + 0x800;
const PATH_SIZE: usize = 32;
const HANDLER: u64 = LINUX_ORIGIN + 4;
const STACK: u64 = LINUX_ORIGIN + 0x4000;

#[rustfmt::skip]
const PATHS: &[&str] = &[
    "file", "new", "folder", "folder/", "folder/new", "folder/..", "link", ".", "", "/dev/zero",
    "/dev/null", "/dev/urandom", "/dev/stdin", "/dev/shm/new", "/proc/self/maps", "/proc/self/exe",
    "/proc/self/fd", "/proc/self/fd/3", "/proc/self/task", "/proc/self/status", "/proc/cpuinfo",
    "/dev/ptmx", "/dev/pts/0", "/dev/tty", "/proc/1001/stat", "/proc/1001/fd/3", "/etc/passwd",
    // Socket addresses: Unix with a name and with an abstract one, and port 5000 of IPv4 and IPv6.
    "\x01\0new", "\x01\0\0new", "\x02\0\x13\x08\x7f\0\0\x01", "\x0a\0\x13\x08",
];

/// Flags, commands and addresses that some call knows.
#[rustfmt::skip]
const VALUES: &[i64] = &[
    -100, -1, 0x22, 0x32, 0x11, 0x42, 0x242, 0x441, 0x80, 0x81, 0x89, 0x100, 0x200, 0x800, 0x1000,
    0x2000, 0x1_0000, 0x41_0002, 1030, 1031, 1001, 0x5401, 0x541b, 0x540e, 0x1000_0004, 999_999_999,
    HANDLER as i64, STACK as i64 - 4, LINUX_ORIGIN as i64, 0x20_0000, 0x20_1000,
];

const fn string(index: usize) -> i64 {
    STRINGS as i64 + (index * PATH_SIZE) as i64
}

/// Calls that make what others need, which blind choice would seldom do. Each leaves a result.
#[rustfmt::skip]
const OPENINGS: &[(u64, [i64; 6])] = &[
    (56, [-100, STRINGS as i64, 2, 0, 0, 0]),           // openat("file", O_RDWR)
    (56, [-100, STRINGS as i64 + 64, 0, 0, 0, 0]),      // openat("folder")
    (59, [RECORDS as i64, 0, 0, 0, 0, 0]),              // pipe2
    (19, [1, 0, 0, 0, 0, 0]),                           // eventfd2
    (20, [0; 6]),                                       // epoll_create1
    (85, [1, 0, 0, 0, 0, 0]),                           // timerfd_create
    (107, [1, 0, RECORDS as i64, 0, 0, 0]),             // timer_create
    (279, [STRINGS as i64, 0, 0, 0, 0, 0]),             // memfd_create
    (222, [0x20_0000, 0x4000, 7, 0x32, -1, 0]),         // mmap, anonymous
    (222, [0, 0x2000, 3, 1, 3, 0]),                     // mmap, shared with descriptor 3
    (220, [0x21_0f00, STACK as i64, 0, 0, RECORDS as i64, 0]), // clone a thread
    (134, [10, STRINGS as i64 - 64, 0, 8, 0, 0]),       // rt_sigaction(SIGUSR1)
    (134, [14, STRINGS as i64 - 64, 0, 8, 0, 0]),       // rt_sigaction(SIGALRM)
    (220, [17, 0, 0, 0, 0, 0]),                         // fork
    (220, [0x4111, 0, 0, 0, 0, 0]),                     // vfork
    (221, [string(15), 0, 0, 0, 0, 0]),                 // execve("/proc/self/exe")
    (260, [-1, RECORDS as i64, 1, 0, 0, 0]),            // wait4(WNOHANG)
    (434, [1001, 0, 0, 0, 0, 0]),                       // pidfd_open
    (33, [-100, string(1), 0o10600, 0, 0, 0]),          // mkfifo("new")
    (56, [-100, string(21), 2, 0, 0, 0]),               // openat("/dev/ptmx")
    (198, [1, 1, 0, 0, 0, 0]),                          // socket(AF_UNIX, SOCK_STREAM)
    (198, [2, 0x801, 0, 0, 0, 0]),                      // TCP that does not block
    (198, [10, 2, 0, 0, 0, 0]),                         // UDP over IPv6
    (198, [16, 3, 0, 0, 0, 0]),                         // a routing socket
    (199, [1, 5, 0, RECORDS as i64, 0, 0]),             // socketpair(SOCK_SEQPACKET)
    (200, [3, string(29), 16, 0, 0, 0]),                // bind
    (201, [3, 0, 0, 0, 0, 0]),                          // listen
    (203, [4, string(29), 16, 0, 0, 0]),                // connect
    (186, [0, 0o600, 0, 0, 0, 0]),                      // msgget
    (190, [0, 2, 0o600, 0, 0, 0]),                      // semget
    (194, [0, 0x2000, 0o600, 0, 0, 0]),                 // shmget
    (196, [0; 6]),                                      // shmat
    (172, [0; 6]),                                      // getpid
];

/// Every thread goes on through the same calls. `s2` to `s5` hold the latest results.
pub fn system_calls(data: &[u8]) {
    let mut choices = Choices(data);
    let (model, seed) = runs::model_and_seed(&mut choices);
    let mut body = String::new();
    while !choices.is_spent() {
        body += &statement(&mut choices);
    }
    let padded = |path: &&str| format!("{path:\0<PATH_SIZE$}").into_bytes();
    let paths: Vec<_> = PATHS.iter().flat_map(padded).collect();
    let paths = format!("{paths:?}").replace(['[', ']'], "");
    let source = format!(
        "   j main
        handler: ret
            .balign 4096
            .zero 0x7c0
            .dword {HANDLER}, 0, 0, 0, 0, 0, 0, 0
            .byte {paths}
            .balign 0x4000
        main:
            {body}
            li a7, 93
            ecall"
    );
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let inside = |name| folder.path().join(name);
    (fs::write(inside("file"), [b'x'; 5000]))
        .and_then(|()| fs::create_dir(inside("folder")))
        .and_then(|()| std::os::unix::fs::symlink("file", inside("link")))
        .expect("the temporary folder is writable");
    let guest = runs::guest(&source, LINUX_ORIGIN).on_linux(|options| {
        options.directory = folder.path().into();
        (options.overlay, options.strace) = (true, true);
    });
    runs::compare(&guest.model(model).stdin("input\n"), seed);
    assert_eq!(fs::read(inside("file")).ok(), Some(vec![b'x'; 5000]));
    assert_eq!(fs::read_dir(&folder).map(Iterator::count).ok(), Some(3));
}

fn statement(choices: &mut Choices) -> String {
    let (number, arguments): (_, String) = match choices.byte() % 8 {
        0 | 1 => {
            let (number, values) = choices.pick(OPENINGS);
            let set = |(index, value)| format!("li a{index}, {value}\n");
            (number, (0..).zip(values).map(set).collect())
        }
        2 | 3 => {
            let field = RECORDS + u64::from(choices.byte() % 64) * 8;
            return format!("{}li t0, {field}\nsd a0, 0(t0)\n", argument(choices, 0));
        }
        4 if choices.byte() < 128 => {
            let access = choices.pick(&["ld a0,", "sd a1,", "amoadd.w a0, a1,", "jalr"]);
            return format!("{}{access} 0(a0)\n", argument(choices, 0));
        }
        _ => {
            // The numbers from 294 to 423 are unused.
            let number = choices.number(2) % 323;
            let number = if number < 294 { number } else { number + 130 };
            (number, (0..6).map(|at| argument(choices, at)).collect())
        }
    };
    format!("{arguments}li a7, {number}\necall\nmv s5, s4\nmv s4, s3\nmv s3, s2\nmv s2, a0\n")
}

fn argument(choices: &mut Choices, register: u8) -> String {
    let byte = choices.byte();
    let detail = u64::from(byte >> 3);
    let value = match byte % 8 {
        0 => detail % 8,
        1 => detail,
        2 => return format!("mv a{register}, s{}\n", 2 + detail % 4),
        3 => RECORDS + detail % 8 * 64,
        4 => STRINGS + detail % PATHS.len() as u64 * PATH_SIZE as u64,
        5 => VALUES[detail as usize % VALUES.len()] as u64,
        6 => choices.edge(),
        _ => choices.number(1 << (detail % 4)),
    };
    format!("li a{register}, {value:#x}\n")
}
