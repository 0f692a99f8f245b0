//! An allowance adds what a faulty runtime lacks, and nothing to anything else.

mod common;

use common::{compile, debian_13, emu, failing_seeds, make, project, scratch};

const GCC: &str = "riscv64-linux-gnu-gcc";
const OPENSBI: &str = "/usr/lib/riscv64-linux-gnu/opensbi/generic/fw_jump.elf";

/// Ways to link that mix the program's code with glibc's, with symbols and without.
const STATIC_LINKS: [(bool, &str); 7] = [
    (false, "-static -s"),
    (false, "-static -Wl,--sort-section=name -ffunction-sections"),
    (
        false,
        "-static -s -Wl,--sort-section=name -ffunction-sections",
    ),
    (false, "-static -s -Wl,--no-relax -fno-pie"),
    (true, "-static -fuse-ld=lld -flto"),
    (true, "-static -fuse-ld=lld -flto -s"),
    (
        true,
        "-static -fuse-ld=lld -s -ffunction-sections -Wl,--shuffle-sections=*=7",
    ),
];

fn build(source: &str, with_clang: bool, flags: &str) -> String {
    let compiler = match with_clang {
        true => project("programs/cross-clang"),
        false => GCC.into(),
    };
    let name: String = (format!("allowance-{source}{flags}").chars())
        .filter(char::is_ascii_alphanumeric)
        .collect();
    let source = project(&format!("tests/guests/{source}.c"));
    // Debian 12's lld cannot link glibc for RISC-V, but Rust's can.
    let libraries = common::shell("rustc --print target-libdir").exits(0).stdout;
    let lld = format!("--ld-path={}/../bin/gcc-ld/ld.lld", libraries.trim());
    let flags = flags.replace("-fuse-ld=lld", &format!("-fuse-ld=lld {lld}"));
    let words = flags.split(' ').chain(["-O2", "-w", "-pthread", &source]);
    compile(&compiler, &name, &words.collect::<Vec<_>>())
}

fn stress(program: &str, runs: &str, options: &[&str]) -> i32 {
    emu(&[&["stress", program, "--runs", runs], options].concat()).code
}

/// Each allowance in force, with the name of its file.
fn allowances(program: &str, options: &[&str]) -> Vec<String> {
    let report = emu(&[&["stress", program, "--runs", "1", "--json"], options].concat()).json();
    let words = |it: &serde_json::Value| {
        let file = it["file"].as_str().unwrap().rsplit('/').next().unwrap();
        format!("{} {file}", it["name"].as_str().unwrap())
    };
    report["allowances"]
        .as_array()
        .unwrap()
        .iter()
        .map(words)
        .collect()
}

#[test]
fn a_mutex_is_no_full_fence() {
    let root = debian_13();
    for (link, options) in [
        ("-static", &[][..]),
        ("-pie", &[]),
        ("-pie", &["-L", &root]),
    ] {
        let program = build("allowances/mutex_as_full_fence", false, link);
        assert_eq!(stress(&program, "1000", options), 1, "{link} {options:?}");
    }
}

#[test]
fn the_users_code_gets_nothing_however_it_is_linked() {
    for (with_clang, link) in STATIC_LINKS {
        for variant in ["-DSWAP", "-DCAS", "-DNO_RELEASE"] {
            let program = build(
                "allowances/swap_lock_no_acquire",
                with_clang,
                &format!("{link} {variant}"),
            );
            let failures = failing_seeds(&program, 60, &[]).len();
            assert!(failures >= 10, "{link} {variant}: {failures} of 60");
        }
        let program = build("allowances/own_allocator", with_clang, link);
        assert_eq!(stress(&program, "100", &[]), 1, "{link}");
    }
}

#[test]
fn correct_programs_raise_no_alarm_however_they_are_linked() {
    let root = debian_13();
    for source in ["allowances/handovers", "linux/strict_sem_post"] {
        for (with_clang, link) in STATIC_LINKS {
            assert_eq!(
                stress(&build(source, with_clang, link), "100", &[]),
                0,
                "{source} {link}"
            );
        }
        let program = build(source, false, "-pie");
        for options in [&[][..], &["-L", &root], &["-L", &root, "--strict"]] {
            assert_eq!(stress(&program, "200", options), 0, "{source} {options:?}");
        }
    }
}

#[test]
fn a_report_names_the_allowances_in_force() {
    let program = make("linux/dynamic/mutex");
    let named = allowances(&program, &[]);
    for wanted in ["lone-annotation libc.so.6", "gcc12-cas libc.so.6"] {
        assert!(named.iter().any(|it| it == wanted), "{named:?}");
    }
    let text = emu(&["stress", &program, "--runs", "1"]).stdout;
    assert!(
        text.contains("allowance gcc12-cas: ") && text.contains("libc.so.6"),
        "{text}"
    );
    let root = debian_13();
    assert_eq!(allowances(&program, &["-L", &root]), [""; 0]);
    assert_eq!(allowances(&program, &["--strict"]), [""; 0]);
    assert_eq!(
        allowances(&program, &["-L", &root, "--trust", "main"]),
        ["trust mutex"]
    );
}

#[test]
fn only_a_go_whose_atomics_lack_their_release_gets_one() {
    let program = make("linux/static/goroutines");
    assert_eq!(allowances(&program, &["--cut", "1000"]), [""; 0]);

    // Annotate its atomics as Go 1.19 did: `.aq` on each, and `.rl` on none.
    let mut bytes = std::fs::read(&program).unwrap();
    let listing = common::shell(&format!(
        "riscv64-linux-gnu-objdump -dF {program} | grep -P '\\t(amo|sc\\.)'"
    ));
    for line in listing.exits(0).stdout.lines() {
        const TEXT_BASE: usize = 0x10000;
        let address = usize::from_str_radix(line.split(':').next().unwrap().trim(), 16).unwrap();
        let top = &mut bytes[address - TEXT_BASE + 3];
        *top = *top & !2 | 4;
    }
    let old = scratch("old-go");
    std::fs::write(&old, bytes).unwrap();
    assert_eq!(
        allowances(&old, &["--cut", "1000"]),
        ["lone-annotation old-go", "go-release old-go"]
    );
}

#[test]
fn opensbi_is_known_by_its_code_and_not_by_the_spacing_of_its_banner() {
    let changed = |name: &str, from: &[u8], to: &[u8]| {
        let mut bytes = std::fs::read(OPENSBI).unwrap();
        let place = bytes.windows(from.len()).position(|it| it == from).unwrap();
        bytes[place..][..to.len()].copy_from_slice(to);
        std::fs::write(scratch(name), bytes).unwrap();
        allowances(&scratch(name), &["--cut", "1000"])
    };
    assert_eq!(
        changed("respaced.elf", b"SBI Version  ", b"SBI Version :"),
        ["opensbi respaced.elf"]
    );
    // Three `c.nop`s and the branch of its wait loop become one, the branch and a `fence r,rw`.
    let wait = [1, 0, 1, 0, 1, 0, 0xe3, 0x96, 0x62, 0xfe];
    let fenced = [1, 0, 0xe3, 0x98, 0x62, 0xfe, 0x0f, 0, 0x30, 0x02];
    assert!(!changed("fenced.elf", &wait, &fenced).contains(&"opensbi fenced.elf".into()));
}
