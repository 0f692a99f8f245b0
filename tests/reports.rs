//! A report destroys no input, and the guest's text in it stays text.

mod common;

use common::{emu, linux_program, make, project, scratch, shell};
use std::fs;

#[test]
fn no_command_writes_over_what_it_reads() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, hello) = (folder.path().display(), make("linux/static/hello"));
    let (bare, test) = (make("bare/SB.elf"), project("tests/litmus/tso/MP.litmus"));
    let in_folder = |script: &str| shell(&format!("cd {folder} && {script}"));
    in_folder(&format!(
        "cp {hello} prog && cp {hello} other && cp {test} MP && cp {test} MP.litmus && echo MP >@all && echo text >data && \
         echo 'int x;' >main.c && ln data hard && ln -s data soft && mkdir sub logs && \
         rvwmo-emu litmus --exhaustive MP >logs/MP.log"
    ))
    .exits(0);
    let digest = || in_folder("find . -type f | sort | xargs cksum").stdout;
    let before = digest();
    for command in [
        "stress prog --junit prog",
        "stress prog --junit other",
        "stress prog --junit sub/../data --stdin data",
        "stress prog --junit hard --expect-output data",
        "stress prog --junit soft --env-file data",
        "stress prog --junit data -- --input=data",
        "stress prog --junit data <data",
        "stress -C sub ../prog --junit ../data --stdin ../data",
        "explain prog --seed 1 --html prog",
        "explain prog --seed 1 --dot main.c",
        "explain prog --seed 1 --html out --dot ./out",
        "explain --replay data --save data",
        "prog --trace prog",
        "exec --trace data prog data",
        "prog --races --suppressions data --trace data",
        &format!("{bare} --load data@0x81000000 --trace data"),
        &format!("{bare} --kernel data --signature data"),
        "litmus MP --dot MP",
        "litmus . --dot MP.litmus",
        "litmus @all --dot MP",
        "litmus MP.litmus --expect logs --dot logs/MP.log",
    ] {
        let ran = in_folder(&format!("rvwmo-emu {command}")).exits(125);
        assert!(ran.stderr.contains("will not write"), "{command}: {ran:?}");
        assert_eq!(digest(), before, "{command}");
    }
    in_folder("rvwmo-emu stress prog --runs 1 --junit data --stdin /dev/null").exits(0);
    in_folder("rvwmo-emu explain prog --seed 1 --html /dev/null --dot /dev/null").exits(1);
}

const ODD: [char; 8] = [
    '\u{202e}',
    '\u{2066}',
    '\u{200f}',
    '\u{2028}',
    '\u{9b}',
    '\u{fdd0}',
    '\u{ffff}',
    '\u{1fffe}',
];

#[test]
fn characters_that_command_a_terminal_or_spoil_xml_reach_no_report() {
    let odd = String::from_iter(ODD);
    let source = "#include <stdio.h>\nint main(int argc, char **argv) { puts(argv[1]); fputs(argv[1], stderr); return 3; }";
    let program = format!("{}{odd}", linux_program("odd-text", source));
    fs::copy(scratch("odd-text"), &program).unwrap();
    let (xml, word) = (scratch("odd-text.xml"), format!("a{odd}\x1b[2Jb"));
    for command in [
        &["stress", &program, "--junit", &xml, "--", &word][..],
        &["stress", &program, "--json", "--", &word],
        &["suite", &program],
    ] {
        let ran = emu(command).exits(1);
        let said = ran.stdout + &ran.stderr + &fs::read_to_string(&xml).unwrap();
        assert!(!said.contains(ODD) && !said.contains('\x1b'), "{said:?}");
    }
    shell(&format!("xmllint --noout {xml}")).exits(0);
    let report = emu(&["stress", &program, "--json", "--", &word]).json();
    assert_eq!(
        shell(report["failures"][0]["replay"].as_str().unwrap())
            .exits(3)
            .stdout,
        word + "\n"
    );
    assert!(
        !emu(&[&format!("{program}-missing")])
            .exits(125)
            .stderr
            .contains(ODD)
    );

    let (test, dot) = (scratch("odd-name.litmus"), scratch("odd-name.dot"));
    fs::write(
        &test,
        "RISCV a\u{ffff}\u{202e}b\n{ 0:x6=x; }\nP0;\nsw x0,0(x6);\nexists (x=0)",
    )
    .unwrap();
    assert!(
        !emu(&["litmus", "--exhaustive", &test, "--dot", &dot])
            .exits(0)
            .stdout
            .contains(ODD)
    );
    shell(&format!("dot -Tsvg {dot} | xmllint --noout --nonet -")).exits(0);
}
