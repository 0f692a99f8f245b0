//! What `litmus` reads and writes: herd's format as people save it, bad input, logs and `--expect`.

mod common;

use std::fs;

use common::{Ran, emu, project, scratch};

const MP: &str = "RISCV MP
\"Message passing\"
{
0:x5=1; 0:x6=x; 0:x7=y;
1:x6=y; 1:x8=x;
}
 P0          | P1          ;
 sw x5,0(x6) | lw x5,0(x6) ;
 sw x5,0(x7) | lw x7,0(x8) ;
exists (1:x5=1 /\\ 1:x7=0)
";

const MP_LOG: &str = "Test MP Allowed
States 4
1:x5=0; 1:x7=0;
1:x5=0; 1:x7=1;
1:x5=1; 1:x7=0;
1:x5=1; 1:x7=1;
Ok
Witnesses
Positive: 1 Negative: 3
Condition exists (1:x5=1 /\\ 1:x7=0)
Observation MP Sometimes 1 3

";

/// Saves a file in a folder that is the calling test's alone.
fn save(name: &str, contents: impl AsRef<[u8]>) -> String {
    let test = std::thread::current().name().unwrap().to_owned();
    let path = scratch(&format!("litmus-files/{test}/{name}"));
    fs::create_dir_all(path.rsplit_once('/').unwrap().0).unwrap();
    fs::write(&path, contents).unwrap();
    path
}

fn search(text: impl AsRef<[u8]>) -> Ran {
    emu(&["litmus", "--exhaustive", &save("tést.litmus", text)])
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn a_test_reads_alike_however_it_was_saved() {
    let texts = [
        MP.into(),
        MP.replace('\n', "\r\n"),
        MP.replace('\n', "\r"),
        format!("\u{feff}{MP}"),
        format!("\n\n{MP}\n\n"),
        MP.replace(' ', "\t"),
        MP.trim_end().into(),
        MP.replace("sw x5", "SW X5")
            .replace("lw", "LW")
            .replace("exists", "EXISTS"),
        MP.replace("RISCV", "riscv")
            .replace("x5", "t0")
            .replace('=', " = "),
        MP.replace(';', " (* é ; | } *) ;"),
        MP.replace(
            "{",
            "(* A comment that is never closed, as in published tests\n{",
        ),
        MP.replace("0(x8) ;", "0(x8)"),
        MP.replace("exists", "final") + "with tso: ~exists;\n<< show 0 >>\n",
    ];
    for text in &texts {
        assert_eq!(search(text).exits(0).stdout, MP_LOG, "{text}");
    }
    assert_eq!(search(utf16(&texts[3])).exits(0).stdout, MP_LOG);
}

#[test]
fn the_rarer_parts_of_the_format_work() {
    let ran = emu(&[
        "litmus",
        "--exhaustive",
        &project("tests/litmus/format/syntax.litmus"),
    ]);
    let state = "0:x10=-2; 0:x11=-2; 0:x12=18446744073709551615; 0:x13=small; \
                 0:x14=label:\"P0:Skip\"; a={1,-2,-2}; [p]=a+2; [small]=255; a[0]=1;";
    let start = format!("Test syntax Required\nStates 1\n{state}\nOk\n");
    assert!(ran.stdout.starts_with(&start), "{ran:?}");
}

#[test]
fn a_filter_drops_states_and_prints_nothing_of_its_own() {
    let ran = search(MP.replace("exists (1:x5=1 /\\", "filter (1:x5=1)\n~exists (")).exits(0);
    let expected = "Test MP Forbidden\nStates 2\n1:x7=0;\n1:x7=1;\nNo\n";
    assert!(ran.stdout.starts_with(expected), "{ran:?}");
}

#[test]
fn a_sample_is_a_litmus7_histogram() {
    let text = MP.replace("{", "Hash=0123abc\n{");
    let ran = emu(&[
        "litmus",
        "--model=sc",
        "--runs=1000",
        "--seed=5",
        &save("MP.litmus", text),
    ]);
    let lines: Vec<_> = ran.stdout.lines().collect();
    assert_eq!(lines[..2], ["Test MP Allowed", "Histogram (3 states)"]);
    let count = |line: &&str| {
        line.split_once(":>")
            .unwrap()
            .0
            .trim()
            .parse::<u32>()
            .unwrap()
    };
    assert_eq!(lines[2..5].iter().map(count).sum::<u32>(), 1000);
    let rest = "No\n\nWitnesses\nPositive: 0, Negative: 1000\n\
                Condition exists (1:x5=1 /\\ 1:x7=0) is NOT validated\n\
                Seed=5\nObservation MP Never 0 1000\nHash=0123abc\n";
    assert_eq!(lines[5..].join("\n"), rest);
}

#[test]
fn a_mistake_shows_file_line_column_and_text() {
    let ran = search(MP.replace("lw x7", "lx x7")).exits(125);
    assert!(ran.stderr.contains("tést.litmus:9:16: P1: "), "{ran:?}");
    let shown = "\n     sw x5,0(x7) | lx x7,0(x8) ;\n                   ^\n";
    assert!(ran.stderr.ends_with(shown), "{ran:?}");
}

#[test]
fn bad_tests_get_a_message_that_names_the_cause() {
    let threads: Vec<_> = (0..65).map(|number| format!("P{number}")).collect();
    let mp = |from, to: &str| MP.replacen(from, to, 1);
    for (text, cause) in [
        (mp("RISCV", "AArch64"), "another architecture, AArch64"),
        (mp("RISCV", "X86_64"), "another architecture, X86_64"),
        (mp("RISCV MP", "RISCV"), "the test's name"),
        (String::new(), "empty"),
        ("\0\0\0\0\x01".into(), "binary"),
        (mp("}", ""), "never closed"),
        (
            mp("exists", "(* exists"),
            ":10:1: this comment is never closed",
        ),
        (mp("0(x6) ;", "0(x6)"), "expected 2 columns"),
        (mp("1:x8=x", "2:x8=x"), "no thread P2"),
        (mp("1:x8=x", "1:x32=x"), "a register of P1, found `x32`"),
        (mp("1:x8=x", "1:x8=P1:Far"), "no label `Far`"),
        (
            mp("lw x7,0(x8)", "j Far"),
            ":9:18: P1: undefined label `Far`",
        ),
        (mp("=1;", "=99999999999999999999;"), "at most 64 bits"),
        (mp("{", "{ __int128 x;"), "an integer type"),
        (mp("{", "{ int x[2] = {1,2,3};"), "2 elements"),
        (mp("{", "{ int x[99999999999];"), "4096 bytes"),
        (mp("1:x7=0)", "x[1]=0)"), "no element 1"),
        (mp("1:x7=0)", "1:x7=0"), "expected `)`"),
        (
            mp("exists", &format!("exists {}", "(".repeat(100_000))),
            "limit of 256",
        ),
        (
            mp("exists", &format!("exists {}", "~".repeat(100_000))),
            "limit of 256",
        ),
        (
            format!("RISCV wide\n{{}}\n{};", threads.join("|")),
            "at most 64 threads",
        ),
        (
            format!("RISCV long\n{{}}\nP0;{}", "nop;".repeat(5000)),
            "limit of 4096",
        ),
        (MP.to_owned() + &" ".repeat(1 << 20), "limit of 1 MiB"),
        (
            mp("1:x8=x;", ""),
            "accesses 0x0, which is outside every location",
        ),
        (mp("lw x7,0(x8)", "ecall"), "P1: `ecall` cannot be used"),
        (mp("lw x7,0(x8)", "jr x8"), "has no instruction"),
    ] {
        let ran = search(text).exits(125);
        assert!(
            ran.stderr.contains(cause) && ran.stdout.is_empty(),
            "{cause}: {ran:?}"
        );
    }
}

#[test]
fn no_prefix_of_a_test_panics() {
    let text = fs::read_to_string(project("tests/litmus/format/syntax.litmus")).unwrap();
    let paths: Vec<_> = (0..text.len())
        .map(|n| save(&format!("{n}.litmus"), &text[..n]))
        .collect();
    let folder = paths[0].rsplit_once('/').unwrap().0;
    let report = emu(&["litmus", "--exhaustive", "--json", folder])
        .exits(125)
        .json();
    assert_eq!(report["tests"].as_array().unwrap().len(), paths.len());
}

#[test]
fn a_folder_goes_on_after_a_bad_test_and_an_index_names_tests() {
    save("a.litmus", "ARM a");
    save("._b.litmus", "");
    save("sub/b.LITMUS", MP);
    let index = save("@all", "# Tests\r\nsub/b.LITMUS\r\n@all\r\n");
    let ran = emu(&["litmus", "--exhaustive", index.trim_end_matches("@all")]).exits(125);
    assert_eq!(
        (&*ran.stdout, ran.stderr.matches("rvwmo-emu: ").count()),
        (MP_LOG, 1)
    );
    assert_eq!(
        emu(&["litmus", "--exhaustive", &index]).exits(0).stdout,
        MP_LOG
    );
}

fn expect(log: impl AsRef<[u8]>, mode: &str) -> Ran {
    emu(&[
        "litmus",
        mode,
        "--expect",
        &save("herd.log", log),
        &save("MP.litmus", MP),
    ])
}

#[test]
fn a_log_reads_alike_however_it_was_saved() {
    for log in [
        MP_LOG.into(),
        MP_LOG.replace('\n', "\r\n").into_bytes(),
        utf16(MP_LOG),
        MP_LOG.replace(' ', " \t").replace('\n', " \n\n").into(),
        MP_LOG.to_uppercase().into(),
        MP_LOG.replace("x5=", "t0 = 0x").into(),
        format!("Warning: something\n{MP_LOG}Time MP 0.01\n").into(),
    ] {
        expect(log, "--exhaustive").exits(0);
    }
}

#[test]
fn expect_finds_a_difference_in_either_direction() {
    for mode in ["--exhaustive", "--seed=1"] {
        let ran = expect(MP_LOG.replace("1:x5=1; 1:x7=0;", "1:x5=2; 1:x7=0;"), mode).exits(1);
        assert!(
            ran.stderr
                .contains("reached, but not in the log: 1:x5=1; 1:x7=0;")
        );
        assert!(
            ran.stderr
                .contains("in the log, but not reached: 1:x5=2; 1:x7=0;")
        );
        let ran = expect(MP_LOG.replace("MP", "SB"), mode).exits(1);
        assert!(ran.stderr.contains("no test of this name"));
    }
    assert!(
        expect(MP_LOG, "--runs=1")
            .exits(0)
            .stderr
            .contains("a search reached them")
    );
    assert!(
        expect(MP, "--exhaustive")
            .exits(125)
            .stderr
            .contains("not a herd7")
    );
    let truncated = &MP_LOG[..MP_LOG.find("1:x5=1").unwrap()];
    assert!(
        expect(truncated, "--exhaustive")
            .exits(125)
            .stderr
            .contains("log ends")
    );
}

#[test]
fn expect_asks_only_that_a_histograms_states_be_reachable() {
    let histogram =
        |x5| format!("Test MP Allowed\nHistogram (1 states)\n9  :>1:x5={x5}; 1:x7=0;\nNo\n");
    expect(histogram(0), "--exhaustive").exits(0);
    expect(histogram(2), "--exhaustive").exits(1);
}

#[test]
fn expect_tells_tests_of_one_name_apart() {
    let (other_places, other_states) = (MP_LOG.replace("x7", "x9"), MP_LOG.replace("=1;", "=3;"));
    let ran = expect(other_places + MP_LOG, "--exhaustive").exits(0);
    assert!(!ran.stderr.contains("several"));
    let ran = expect(other_states.clone() + MP_LOG, "--exhaustive").exits(0);
    assert!(ran.stderr.contains("several"));

    save("a/MP.litmus", MP);
    save("a/MP.log", MP_LOG);
    save("b/MP.log", other_states);
    let folder = save("b/MP.litmus", MP).replace("b/MP.litmus", "");
    save("MP.log", MP_LOG);
    let ran = emu(&["litmus", "--exhaustive", "--expect", &folder, &folder]).exits(1);
    assert!(
        ran.stderr.contains("b/MP.litmus: reached") && ran.stderr.contains("2 of 3"),
        "{ran:?}"
    );
}

#[test]
fn an_unwritable_graph_is_an_error() {
    let test = save("MP.litmus", MP);
    for (path, cause) in [
        (format!("{test}/graph.dot"), "Not a directory"),
        ("/dev/full".into(), "No space"),
    ] {
        let ran = emu(&["litmus", "--exhaustive", "--dot", &path, &test]).exits(125);
        assert!(
            ran.stderr.contains(&path) && ran.stderr.contains(cause),
            "{ran:?}"
        );
    }
}
