//! `explain`, its files, and `--fence`.

mod common;

use common::*;
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

const TWO_HARTS: [&str; 2] = ["--harts", "2"];

/// Hart 1 publishes 50 words with no fence, at line 7. `MISS` is what hart 0 does about a miss.
const PUBLISHER: &str = r#"static volatile long data[50], ready, taken;
int hart_main(long hart) {
    for (long i = 0; i < 50; i++) {
        if (hart == 1) {
            data[i] = 1;
            // Nothing keeps these in order.
            ready = i + 1; /* NOTE */
            while (taken <= i) {}
        } else {
            while (ready <= i) {}
            __asm__ volatile("fence r,r" ::: "memory");
            if (!data[i]) MISS;
            taken = i + 1;
        }
    }
    return 0;
}
"#;

fn publisher(name: &str) -> String {
    bare_program(name, &PUBLISHER.replace("MISS", "return 1"))
}

/// A Linux program whose second thread runs `writer` and whose first runs `reader`.
fn two_threads(shared: &str, writer: &str, reader: &str) -> String {
    format!(
        "#include <pthread.h>\n#include <stdatomic.h>\n#include <stdio.h>\n{shared}\n\
         static void *writer(void *unused) {{\n{writer}\nreturn unused;\n}}\n\
         int main(void) {{\npthread_t thread;\npthread_create(&thread, 0, writer, 0);\n{reader}\n}}\n"
    )
}

#[track_caller]
fn failing_seed(program: &str, options: &[&str]) -> String {
    let ran = emu(&[&["stress", program, "--json", "--runs", "5000"], options].concat());
    ran.exits(1).json()["failures"][0]["seed"].to_string()
}

/// `options` describe the guest, and `more` are explain's own.
#[track_caller]
fn explain(program: &str, options: &[&str], more: &[&str]) -> Ran {
    let seed = failing_seed(program, options);
    emu(&[&["explain", program, "--seed", &seed], options, more].concat()).exits(0)
}

#[track_caller]
fn explain_json(program: &str, options: &[&str]) -> Value {
    explain(program, options, &["--json", "--runs", "100"]).json()
}

#[track_caller]
fn stress(program: &str, options: &[&str]) -> Ran {
    emu(&[&["stress", program, "--runs", "200"], options].concat())
}

/// The side, line and sets of each fix.
fn fixes(found: &Value) -> Vec<(&str, u64, &str)> {
    let fixes = found["fixes"].as_array().unwrap().iter();
    fixes
        .map(|it| {
            (
                text(&it["place"]),
                it["line"].as_u64().unwrap(),
                text(&it["fence"]),
            )
        })
        .collect()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
fn a_missing_fence_is_named_and_its_fix_is_tested() {
    let program = publisher("explain-named.c");
    let found = explain(&program, &TWO_HARTS, &["--json"]).json();
    assert_eq!(found["needs_weak_memory"], true);
    assert_eq!(found["minimal"], true);
    let [pair] = &found["reorderings"].as_array().unwrap()[..] else {
        panic!("{found}");
    };
    assert_eq!(
        (&pair["hart"], text(&pair["missing"])),
        (&json!(1), "release")
    );
    for (access, line) in [(&pair["earlier"], 5), (&pair["later"], 7)] {
        assert_eq!(
            (text(&access["kind"]), text(&access["file"])),
            ("store", "explain-named.c")
        );
        assert!(access["line"] == line && access["pc"].is_u64() && access["address"].is_u64());
    }
    assert_eq!(pair["later"]["variable"], "ready");
    assert_eq!(fixes(&found), [("before", 7, "w,w")]);
    assert_eq!(found["fixes"][0]["verified_runs"], 1000);
    assert_eq!(found["fixes"][0]["pc"], pair["later"]["pc"]);
}

#[test]
fn the_report_is_short_and_the_same_for_any_number_of_jobs() {
    let program = publisher("explain-text.c");
    let report = |jobs| explain(&program, &TWO_HARTS, &["--runs", "50", "--jobs", jobs]).stdout;
    let text = report("1");
    assert_eq!(text, report("3"));
    assert!(text.lines().count() <= 25, "{text}");
    for part in [
        "ready = i + 1;",
        "heads no release sequence",
        "no failure in 50 runs",
    ] {
        assert!(text.contains(part), "{text}");
    }
}

#[test]
fn a_seed_that_passes_exits_with_1() {
    let program = publisher("explain-passes.c");
    let arguments = [
        "explain", &program, "--harts", "2", "--model", "sc", "--seed", "3", "--json",
    ];
    assert_eq!(emu(&arguments).exits(1).json()["fixes"], json!([]));
}

/// Explains one build, writes its fences into the source, and stresses both compilers' builds.
fn mend_gallery_source(file: &str, compiler: &str, runs: &str) -> Value {
    let (name, extension) = file.rsplit_once('.').unwrap();
    let program = make(&format!("gallery/{compiler}/{name}"));
    let found = explain(&program, &[], &["--json", "--runs", runs]).json();
    assert_eq!(found["holds"], true, "{found}");
    assert!(
        found["reorderings"].as_array().unwrap().len() <= 3,
        "{found}"
    );
    let source = fs::read_to_string(project(&format!("programs/gallery/{file}"))).unwrap();
    let mut lines: Vec<String> = source.lines().map(String::from).collect();
    for (side, line, sets) in fixes(&found) {
        let near = source
            .lines()
            .skip((line as usize).saturating_sub(4))
            .take(7);
        assert!(
            near.collect::<String>()
                .replace("#ifdef FIXED", "BUG")
                .contains("BUG"),
            "{found}"
        );
        let fence = format!("__asm__ volatile(\"fence {sets}\" ::: \"memory\");");
        let line = &mut lines[line as usize - 1];
        *line = match side {
            "before" => format!("{fence}\n{line}"),
            _ => format!("{line}\n{fence}"),
        };
    }
    let mended = scratch(&format!("mended-{compiler}-{file}"));
    fs::write(&mended, lines.join("\n")).unwrap();
    let (headers, clang) = (project("programs/gallery"), project("programs/cross-clang"));
    let builds: [(&str, &[&str]); 2] = match extension {
        "c" => [("riscv64-linux-gnu-gcc", &[]), (&clang, &[])],
        _ => [
            ("riscv64-linux-gnu-g++", &[]),
            (&clang, &["--driver-mode=g++", "-std=c++17"]),
        ],
    };
    for (driver, flags) in builds {
        let flags = [
            flags,
            &["-O2", "-static", "-pthread", "-I", &headers, &mended],
        ]
        .concat();
        let rebuilt = compile(driver, &format!("mended-{compiler}-{name}"), &flags);
        emu(&["stress", &rebuilt, "--runs", runs]).exits(0);
    }
    found
}

#[test]
fn a_second_bug_gets_a_second_fence() {
    let found = mend_gallery_source("spsc_ring_noop_barriers.c", "gcc", "100");
    let mut sets: Vec<_> = fixes(&found).iter().map(|fix| fix.2).collect();
    sets.sort_unstable();
    assert_eq!(sets, ["r,r", "w,w"]);
}

#[test]
fn a_fence_stays_inside_the_loop_that_needs_it() {
    let found = mend_gallery_source("dekker_retry_no_fence.c", "clang", "100");
    assert_eq!(found["reorderings"][0]["missing"], "seq_cst_fence");
}

#[test]
fn a_fence_does_not_go_after_a_break() {
    let found = mend_gallery_source("rare_reload_no_acquire.c", "gcc", "50");
    assert_eq!(fixes(&found)[0].0, "before");
}

#[test]
#[ignore = "takes minutes"]
fn the_whole_gallery_is_mended() {
    for entry in fs::read_dir(project("programs/gallery")).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        for compiler in ["gcc", "clang"].iter().filter(|_| file.contains(".c")) {
            let found = mend_gallery_source(&file, compiler, "1000");
            println!("{file} {compiler} {:?}", fixes(&found));
        }
    }
}

#[test]
fn an_ordinary_race_is_called_one() {
    let count = "for (int i = 0; i < 100; i++) counter = counter + 1;";
    let reader = format!("{count}\npthread_join(thread, 0);\nreturn counter != 200;");
    let source = two_threads("static volatile long counter;", count, &reader);
    let program = linux_program("explain-race", &source);
    let found = explain_json(&program, &[]);
    assert_eq!(
        (&found["needs_weak_memory"], &found["fixes"]),
        (&json!(false), &json!([]))
    );
    let accesses = found["switches"][0]["accesses"].as_array().unwrap();
    let kinds: Vec<_> = accesses.iter().map(|it| text(&it["kind"])).collect();
    assert_eq!(kinds, ["load", "store", "store"]);
    assert!(accesses.iter().all(|it| it["variable"] == "counter"));
    assert_ne!(accesses[0]["thread"], accesses[1]["thread"]);
    let seed = found["shown_seed"].to_string();
    emu(&[&program, "--model", "sc", "--seed", &seed]).exits(1);
}

#[test]
fn hangs_and_deadlocks_are_explained() {
    let cases = [("deadlock", "for (;;) {}"), ("hang", "for (;;) data[0]++")];
    for (kind, miss) in cases {
        let program = bare_program(
            &format!("explain-{kind}.c"),
            &PUBLISHER.replace("MISS", miss),
        );
        let found = explain_json(&program, &["--harts", "2", "--max-steps", "3000000"]);
        assert!(text(&found["reason"]).starts_with(kind), "{found}");
        assert_eq!(fixes(&found), [("before", 7, "w,w")]);
    }
}

const SHARED: &str = "static volatile int data[50], ready, taken;";
const WRITER: &str =
    "for (int i = 0; i < 50; i++) {\ndata[i] = 1;\nready = i + 1;\nwhile (taken <= i) {}\n}";
const READER: &str = "int sum = 0;\nfor (int i = 0; i < 50; i++) {\nwhile (ready <= i) {}\n\
    atomic_thread_fence(memory_order_acquire);\nsum += data[i];\ntaken = i + 1;\n}\n";

#[test]
fn stress_prints_a_command_that_explains_wrong_output() {
    let reader = format!("{READER}printf(\"%d\\n\", sum);");
    let program = linux_program("explain-output", &two_threads(SHARED, WRITER, &reader));
    let expected = scratch("explain-output.txt");
    fs::write(&expected, "50\n").unwrap();
    let report = stress(&program, &["--expect-output", &expected])
        .exits(1)
        .stdout;
    let command = report
        .lines()
        .find_map(|it| it.strip_prefix("  explain: "))
        .unwrap();
    let found = shell(&format!("{command} --json --runs 50"))
        .exits(0)
        .json();
    assert_eq!(fixes(&found), [("before", 8, "w,w")]);
}

#[test]
fn a_release_that_gcc_drops_is_blamed_on_it() {
    let swap = "int old = i;\nwhile (!__atomic_compare_exchange_n(&ready, &old, i + 1, 0, __ATOMIC_RELEASE, __ATOMIC_RELAXED)) {}";
    let writer = WRITER.replace("ready = i + 1;", swap);
    let source = two_threads(SHARED, &writer, &format!("{READER}return sum != 50;"));
    let found = explain_json(&linux_program("explain-gcc", &source), &[]);
    assert_eq!(found["fixes"][0]["fault"], "compiler", "{found}");
    assert!(text(&found["fixes"][0]["advice"]).contains("seq_cst"));
}

#[test]
fn a_device_needs_its_own_bits() {
    let found = explain_json(&make("bare/doorbell.elf"), &TWO_HARTS);
    assert!(
        fixes(&found).iter().all(|fix| fix.2.contains(['i', 'o'])),
        "{found}"
    );
    assert!(
        found["reorderings"][0]["why"].to_string().contains("lacks"),
        "{found}"
    );
}

#[test]
fn fences_go_where_the_user_says() {
    let program = publisher("explain-fence.c");
    let with = |fence: &str| stress(&program, &["--harts", "2", "--fence", fence]);
    let pc = explain_json(&program, &TWO_HARTS)["fixes"][0]["pc"]
        .as_u64()
        .unwrap();
    for place in [
        "explain-fence.c:7",
        "explain-fence.c:6",
        "after:explain-fence.c:5",
    ] {
        with(&format!("{place}=w,w")).exits(0);
    }
    with(&format!("{pc:#x}=w,w")).exits(0);
    for useless in [
        "explain-fence.c:5=w,w",
        "after:explain-fence.c:7=w,w",
        "explain-fence.c:7=r,w",
    ] {
        assert!(
            with(useless)
                .exits(1)
                .stdout
                .contains(&format!("--fence {useless}"))
        );
    }
    for nowhere in [
        "other.c:7=w,w",
        "explain-fence.c:900=w,w",
        "0x10=w,w",
        "nobody+4=w,w",
    ] {
        assert!(with(nowhere).exits(125).stderr.contains("--fence"));
    }
    with("explain-fence.c:7=w").exits(2);
}

#[test]
fn fences_reach_a_shared_library_of_a_pie() {
    let (library, main) = (scratch("explain-library.c"), scratch("explain-pie.c"));
    let shared = SHARED.replace("static", "");
    fs::write(
        &library,
        format!("{shared}\nvoid publish(void) {{\n{WRITER}\n}}\n"),
    )
    .unwrap();
    let declarations = format!("extern {shared} void publish(void);");
    let reader = format!("{READER}return sum != 50;");
    fs::write(&main, two_threads(&declarations, "publish();", &reader)).unwrap();
    let gcc = |name, flags: &[&str]| {
        compile(
            "riscv64-linux-gnu-gcc",
            name,
            &[&["-O2", "-g"], flags].concat(),
        )
    };
    let library = gcc("libexplain.so", &["-shared", "-fPIC", &library]);
    let program = gcc(
        "explain-pie",
        &["-pie", "-fPIE", "-pthread", &main, &library],
    );
    let sysroot = ["-L", "/usr/riscv64-linux-gnu"];
    let found = explain_json(&program, &sysroot);
    assert_eq!(
        found["fixes"][0]["options"],
        json!(["explain-library.c:5=w,w"])
    );
    for place in [
        "explain-library.c:5".into(),
        found["fixes"][0]["pc"].to_string(),
    ] {
        stress(
            &program,
            &[sysroot[0], sysroot[1], "--fence", &format!("{place}=w,w")],
        )
        .exits(0);
    }
}

fn stripped_publisher(name: &str) -> String {
    stripped(name, "publish.S", 0x8000_0000)
}

/// A guest's code in an ELF with no sections, whose bytes no toolchain can change.
fn stripped(name: &str, source: &str, base: u64) -> String {
    let source = project(&format!("tests/guests/explain/{source}"));
    let flags = ["-nostdlib", "-e", "0", &source];
    let path = compile("riscv64-unknown-elf-gcc", name, &flags);
    let extract = ["-O", "binary", "-j", ".text", &path];
    finish(Command::new("riscv64-unknown-elf-objcopy").args(extract)).exits(0);
    let code = fs::read(&path).unwrap();
    let size = code.len() as u64;
    let header = [
        0x0001_0102_464c_457f,
        0,
        0x1_00f3_0002,
        base,
        64,
        0,
        0x0038_0040_0000_0000,
        0x40_0001,
    ];
    let segment = [0x7_0000_0001, 120, base, base, size, size, 4];
    let words = header
        .iter()
        .chain(&segment)
        .flat_map(|word| word.to_le_bytes());
    fs::write(&path, words.chain(code).collect::<Vec<_>>()).unwrap();
    path
}

#[test]
fn a_stripped_program_gets_addresses_and_disassembly() {
    let program = stripped_publisher("explain-stripped");
    let report = explain(&program, &TWO_HARTS, &["--runs", "100"]).stdout;
    for part in [
        "sw t1,60(s0)",
        "--fence 0x80000014=w,w",
        "no failure in 100 runs",
    ] {
        assert!(report.contains(part), "{report}");
    }
}

#[test]
fn a_saved_run_replays_with_its_own_environment() {
    let reader = format!("{READER}return sum != 50 && __builtin_strlen(getenv(\"KEY\")) == 3;");
    let source = two_threads(&format!("#include <stdlib.h>\n{SHARED}"), WRITER, &reader);
    let (program, file) = (
        linux_program("explain-saved", &source),
        scratch("explain-saved.json"),
    );
    let _ = fs::remove_file(&file);
    let found = explain(
        &program,
        &["-E", "KEY=abc"],
        &["--json", "--runs", "20", "--save", &file],
    );
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o077, 0);
    let ran = emu(&["run", &program, "--replay", &file, "--check"]).exits(1);
    assert!(!ran.stderr.contains("no longer fails"), "{ran:?}");
    let again = emu(&["explain", "--replay", &file, "--json", "--runs", "20"]).exits(0);
    assert_eq!(again.json()["reorderings"], found.json()["reorderings"]);
    emu(&[
        &program,
        "--replay",
        &file,
        "--fence",
        "explain-saved.c:9=w,w",
    ])
    .exits(0);
}

#[test]
fn files_of_0_1_1_still_replay() {
    let guests = [("publish", 0x8000_0000), ("publish_linux", 0x1_0078)];
    for (name, base) in guests {
        let program = stripped(&format!("explain-old-{name}"), &format!("{name}.S"), base);
        let file = project(&format!("tests/guests/explain/{name}.0.1.1.json"));
        emu(&["run", &program, "--replay", &file]).exits(1);
        let found = emu(&[
            "explain", &program, "--replay", &file, "--json", "--runs", "20",
        ]);
        assert_eq!(found.exits(0).json()["fixes"][0]["fence"], "w,w");
    }
}

#[test]
fn a_version_1_file_still_replays_and_bad_ones_are_refused() {
    let program = stripped_publisher("explain-sample");
    let sample = project("tests/guests/explain/publish.json");
    emu(&["run", &program, "--replay", &sample]).exits(1);
    let other = publisher("explain-other.c");
    let refusal = emu(&["explain", &other, "--replay", &sample])
        .exits(125)
        .stderr;
    assert!(refusal.contains("another binary"), "{refusal}");

    let (saved, file) = (
        fs::read_to_string(&sample).unwrap(),
        scratch("explain-bad.json"),
    );
    let replay = |contents: &str| {
        fs::write(&file, contents).unwrap();
        emu(&["run", &program, "--replay", &file])
    };
    let edited = |pointer: &str, value: Value| {
        let mut saved: Value = serde_json::from_str(&saved).unwrap();
        *saved.pointer_mut(pointer).unwrap() = value;
        replay(&saved.to_string())
    };
    // As if the scheduler had changed.
    let revived = edited("/run/permits", json!({ "instances": [] })).exits(1);
    assert!(revived.stderr.contains("another run"), "{revived:?}");
    assert!(
        edited("/version", json!(2))
            .exits(125)
            .stderr
            .contains("version 2")
    );
    assert!(
        edited("/options/harts", json!(0))
            .exits(125)
            .stderr
            .contains("damaged")
    );
    assert!(
        replay(&saved[..saved.len() / 2])
            .exits(125)
            .stderr
            .contains("damaged")
    );
    assert!(replay("[]").exits(125).stderr.contains("not a file"));
}

const HOSTILE: &str = r#"<script>document.title='hit'</script> "quoted" \N &lt; back\slash"#;

/// The page as Chromium holds it once it has loaded.
fn dom(page: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
        --disable-component-update --disable-sync --dump-dom";
    let is_root = profile.path().metadata().unwrap().uid() == 0;
    let mut chromium = Command::new("chromium");
    chromium
        .args(flags.split_whitespace())
        .args(is_root.then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    finish(chromium.arg(format!("file://{page}")))
        .exits(0)
        .stdout
}

#[test]
fn hostile_text_stays_text_in_html_dot_and_json() {
    let name = r#"<img src=x>"a\b.c"#;
    let source = PUBLISHER
        .replace("MISS", "return 1")
        .replace("NOTE", HOSTILE);
    let program = bare_program(name, &source);
    let (page, graph) = (scratch("explain.html"), scratch("explain.dot"));
    let more = ["--json", "--runs", "20", "--html", &page, "--dot", &graph];
    let found = explain(&program, &TWO_HARTS, &more).json();
    assert_eq!(found["fixes"][0]["file"], name);

    let dom = dom(&page);
    let as_text = |text: &str| {
        text.replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;")
    };
    assert!(
        dom.contains(&as_text(HOSTILE)) && dom.contains(&as_text(name)),
        "{dom}"
    );
    for foreign in ["<script", "<img", "<link", "url(", "http"] {
        assert!(
            !dom.replace("http-equiv", "").contains(foreign),
            "{foreign} in {dom}"
        );
    }
    for part in [
        ">hart 0</text>",
        ">hart 1</text>",
        "<g class=\"overtaking\">",
        "class=\"added\"",
    ] {
        assert!(dom.contains(part), "{part} is not in {dom}");
    }

    let drawn = finish(Command::new("dot").args(["-Tjson", &graph]))
        .exits(0)
        .json();
    let objects = drawn["objects"].as_array().unwrap().iter();
    let mut labels = objects.filter_map(|it| it["_ldraw_"].as_array()).flatten();
    assert!(
        labels.any(|it| it["text"].as_str().is_some_and(|it| it.contains(HOSTILE))),
        "{drawn}"
    );
}
