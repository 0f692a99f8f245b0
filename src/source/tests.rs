use std::fs;
use std::process::Command;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::*;
use crate::elf::Elf;
use crate::isa::{Class, Inst, Reg};

const RING: &str = "\
struct record { long time; volatile long addr; } ring[8];
_Atomic int flags[2][3];
struct queue { long data; _Atomic long head; };
static inline void mark(int i) {
    ring[i].time = 1;
}
void fill(int i) {
    mark(i);
}
long head(struct queue *queue) { return queue->head; }
void peek(struct queue *queue) { queue->data = 2; }
void (*volatile hook)(void);
__attribute__((noinline)) void middle(void) { hook(); hook(); }
void _start(void) { middle(); for (;;) {} }
";

const FLAG: &str = "\
#include <atomic>
namespace app {
struct Flag { long pad; std::atomic<long> set; long get(); } flag;
long Flag::get() {
    return set.load(std::memory_order_relaxed);
}
}
extern \"C\" void _start() {}
";

const GCC: &[&str] = &["riscv64-linux-gnu-gcc"];
const CLANG: &[&str] = &[
    "clang",
    "--target=riscv64-linux-gnu",
    "-fuse-ld=lld",
    "-mno-relax",
];

struct Program {
    elf: Arc<Elf>,
    symbolizer: Symbolizer,
    _folder: TempDir,
}

impl Program {
    fn build(compiler: &[&str], name: &str, source: &str, options: &[&str]) -> Self {
        Self::build_files(compiler, &[(name, source)], options, "")
    }

    /// The first file is compiled, and then `script` runs beside `prog`.
    fn build_files(
        compiler: &[&str],
        files: &[(&str, &str)],
        options: &[&str],
        script: &str,
    ) -> Self {
        let (folder, name) = (tempfile::tempdir().unwrap(), files[0].0);
        for (name, source) in files {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, source).unwrap();
        }
        let mut command = Command::new(compiler[0]);
        command
            .args(&compiler[1..])
            .args(options)
            .current_dir(&folder);
        command.args(["-O2", "-static", "-nostdlib", "-o", "prog", name]);
        assert!(command.status().unwrap().success());
        let open = || Arc::new(Elf::open(&folder.path().join("prog")).unwrap());
        let (elf, mut shell) = (open(), Command::new("sh"));
        shell.args(["-ec", script]).current_dir(&folder);
        assert!(shell.status().unwrap().success());
        Self {
            symbolizer: symbolizer(open()),
            elf,
            _folder: folder,
        }
    }

    fn address(&self, symbol: &str) -> u64 {
        self.elf.symbol(symbol).unwrap().address
    }

    fn first(&self, class: Class, function: &str) -> (u64, Inst) {
        let mut pc = self.address(function);
        loop {
            let inst = instruction_at(&self.elf, pc).unwrap();
            if inst.op.class() == class {
                return (pc, inst);
            }
            pc += u64::from(inst.len);
        }
    }
}

fn symbolizer(elf: Arc<Elf>) -> Symbolizer {
    Symbolizer::new(&[Image { elf, bias: 0 }])
}

#[test]
fn lines_count_through_inlined_calls() {
    for (compiler, name) in [(GCC, "GNU C"), (CLANG, "clang")] {
        let program = Program::build(compiler, "ring.c", RING, &["-g", "-gz"]);
        let symbolizer = &program.symbolizer;
        let (pc, _) = program.first(Class::Store, "fill");
        let offset = pc - program.address("fill");
        assert_eq!(
            symbolizer.describe(pc),
            format!("fill+{offset:#x} (ring.c:5)")
        );
        let functions: Vec<_> = symbolizer
            .frames(pc)
            .into_iter()
            .flat_map(|f| f.function)
            .collect();
        assert_eq!(functions, ["mark", "fill"]);
        assert!(symbolizer.addresses(Path::new("ring.c"), 5).contains(&pc));
        assert!(symbolizer.addresses(Path::new("./ring.c"), 8).contains(&pc));
        assert!(!symbolizer.addresses(Path::new("ring.c"), 10).contains(&pc));
        assert!(symbolizer.addresses(Path::new("ing.c"), 5).is_empty());
        let excerpt = symbolizer.site(pc).location.unwrap().excerpt(0);
        assert_eq!(excerpt, [(5, "    ring[i].time = 1;".to_owned())]);
        let compiler = symbolizer.compiler(pc).unwrap();
        assert!(
            compiler.contains(name) && !compiler.contains("-O2"),
            "{compiler}"
        );
    }
}

#[test]
fn variables_are_named_down_to_the_member() {
    for compiler in [GCC, CLANG] {
        let program = Program::build(compiler, "ring.c", RING, &["-g"]);
        let variable = |name, offset| {
            let found = program
                .symbolizer
                .variable(program.address(name) + offset)
                .unwrap();
            (found.name, found.atomic, found.volatile)
        };
        assert_eq!(variable("ring", 48), ("ring[3].time".into(), false, false));
        assert_eq!(variable("ring", 56), ("ring[3].addr".into(), false, true));
        assert_eq!(variable("flags", 20), ("flags[1][2]".into(), true, false));
        let pointee = |class, function| {
            let found = program
                .symbolizer
                .pointee(program.first(class, function).0)
                .unwrap();
            (found.name, found.atomic)
        };
        assert_eq!(pointee(Class::Store, "peek"), ("queue->data".into(), false));
        assert_eq!(pointee(Class::Load, "head"), ("queue->head".into(), true));
    }
}

#[test]
fn symbols_stand_in_for_debug_information() {
    let program = Program::build(GCC, "ring.c", RING, &[]);
    let symbolizer = &program.symbolizer;
    assert_eq!(symbolizer.describe(program.address("fill") + 2), "fill+0x2");
    assert_eq!(symbolizer.describe(4), "0x4");
    assert_eq!(
        symbolizer
            .variable(program.address("ring") + 56)
            .unwrap()
            .name,
        "ring+0x38"
    );
}

#[test]
fn the_site_is_the_users_line_not_the_headers() {
    let program = Program::build(&["riscv64-linux-gnu-g++"], "flag.cpp", FLAG, &["-g"]);
    let (pc, _) = program.first(Class::Load, "_ZN3app4Flag3getEv");
    let site = program.symbolizer.site(pc);
    assert_eq!(site.function.unwrap(), "app::Flag::get");
    assert_eq!(site.location.unwrap().to_string(), "flag.cpp:5");
    assert_eq!(site.atomic_operation.unwrap(), "std::atomic::load");
    let set = program
        .symbolizer
        .variable(program.address("_ZN3app4flagE") + 8)
        .unwrap();
    assert_eq!((&*set.name, set.atomic), ("flag.set", true));
}

#[test]
fn wrappers_are_skipped_and_their_users_are_not() {
    const HEADER: &str = r#"#define OP(name, text) static inline void op_##name(long *p) { asm volatile(text ::"r"(p)); }
OP(bump, "amoadd.d x0,x0,(%0)")
static inline long my_load_long(const long *p) { return *(volatile long *)p; }
static inline void my_store_long(long *p, long v) { *(volatile long *)p = v; } struct queue { long head; };
static inline long load_head(struct queue *q) { return my_load_long(&q->head); }
static inline void unlock(long *p) { *(volatile long *)p = 0; }
"#;
    const USER: &str = r#"#include "include/queue.h"
void bump(long *p) { op_bump(p); }
long poke(long *p) { my_store_long(p, 7); return my_load_long(p); }
long head(struct queue *q) { return load_head(q); }
void leave(long *p) { unlock(p); }
void _start(void) {}
"#;
    let files = [("queue.h.c", USER), ("include/queue.h", HEADER)];
    for compiler in [GCC, CLANG] {
        let program = Program::build_files(compiler, &files, &["-g"], "");
        for (class, function, expected) in [
            (Class::Amo, "bump", "queue.h.c:2"),
            (Class::Store, "poke", "queue.h.c:3"),
            (Class::Load, "head", "queue.h:5"),
            (Class::Store, "leave", "queue.h:6"),
        ] {
            let site = program.symbolizer.site(program.first(class, function).0);
            assert_eq!(site.location.unwrap().to_string(), expected);
        }
    }
}

#[test]
fn files_of_one_name_are_told_apart() {
    let user = "#include \"../src/queue.c\"\nvoid _start(long *p) { *p = 1; }\n";
    let files = [
        ("tests/queue.c", user),
        ("src/queue.c", "void push(long *p) { *p = 2; }\n"),
    ];
    let program = Program::build_files(GCC, &files, &["-g"], "");
    let line = |function| program.symbolizer.describe(program.address(function));
    assert_eq!(line("push"), "push (src/queue.c:1)");
    assert_eq!(line("_start"), "_start (tests/queue.c:2)");
}

#[test]
fn debug_information_is_found_in_other_files() {
    let strip =
        "riscv64-linux-gnu-objcopy --only-keep-debug prog kept; riscv64-linux-gnu-strip prog";
    let link = format!("{strip}; riscv64-linux-gnu-objcopy --add-gnu-debuglink=kept prog");
    let by_id = "usr/lib/debug/.build-id/ab";
    let split = ["-g", "-gsplit-dwarf", "-mno-relax"];
    // LLVM 14's dwp never ends on GCC's DWARF 5.
    let old_split = [&split[..], &["-gdwarf-4"]].concat();
    for (options, script, is_found) in [
        (&["-g"][..], link.clone(), true),
        (
            &["-g"],
            format!("{link}; mkdir .debug; mv kept .debug"),
            true,
        ),
        (&["-g"], format!("{link}; echo >>kept"), false),
        (
            &["-g", "-Wl,--build-id=0xabcdef01"],
            format!("{strip}; mkdir -p {by_id}; mv kept {by_id}/cdef01.debug"),
            true,
        ),
        (&split, String::new(), true),
        (
            &old_split,
            "llvm-dwp *.dwo -o prog.dwp; rm *.dwo".into(),
            true,
        ),
        (&split, "rm *.dwo".into(), false),
    ] {
        let program = Program::build_files(GCC, &[("ring.c", RING)], options, &script);
        // A skeleton unit has the lines.
        let line = program.symbolizer.describe(program.address("peek"));
        assert_eq!(
            line == "peek (ring.c:11)",
            is_found || options == split,
            "{script}: {line}"
        );
        let variable = program.symbolizer.variable(program.address("ring") + 56);
        assert_eq!(
            variable.is_some_and(|it| it.name == "ring[3].addr"),
            is_found,
            "{script}"
        );
    }
}

#[test]
fn long_names_are_cut_to_their_type_and_function() {
    for (long, short) in [
        (
            "<cell::imp::Guard<[u64; 4]> as core::ops::Drop>::drop",
            "Guard::drop",
        ),
        (
            "<cell::Cell<T>>::init::<app::main::{closure#1}>::{closure#0}",
            "Cell::init",
        ),
        ("app::Queue<long, (unsigned long)4>::pop", "Queue::pop"),
        ("main.(*lazy).get", "main.(*lazy).get"),
        ("Key::operator<", "Key::operator<"),
    ] {
        assert_eq!(super::short_name(long), short);
    }
}

#[test]
fn rust_atomics_are_named_without_their_module() {
    let frame = |function: &str, file: &str| Frame {
        function: Some(demangle(function)),
        location: Some(Location::at(file, 7, 1)),
    };
    let library = "/rustc/0123/library/core/src/sync/atomic.rs";
    let site = Site::among(
        vec![
            frame(
                "_ZN4core4sync6atomic12atomic_store17h0123456789abcdefE",
                library,
            ),
            frame(
                "_ZN4core4sync6atomic11AtomicUsize5store17h0123456789abcdefE",
                library,
            ),
            frame("_ZN5queue4push17h0123456789abcdefE", "/home/me/src/lib.rs"),
            frame("_ZN5queue4main17h0123456789abcdefE", "/home/me/src/main.rs"),
        ],
        Some(2),
    );
    assert_eq!(site.function.unwrap(), "queue::push");
    assert_eq!(site.atomic_operation.unwrap(), "AtomicUsize::store");
}

#[test]
fn unwinds_by_either_table_or_by_the_prologue() {
    const STACK: u64 = 0x7000_0000;
    for options in [&["-g"][..], &["-fasynchronous-unwind-tables"], &[]] {
        let program = Program::build(GCC, "ring.c", RING, options);
        let after = |(pc, inst): (u64, Inst)| pc + u64::from(inst.len);
        let in_middle = after(program.first(Class::Jalr, "middle"));
        let in_start = after(program.first(Class::Jal, "_start"));
        let mut registers = [0; 32];
        registers[Reg::RA.index()] = in_middle;
        registers[Reg::SP.index()] = STACK;
        let (_, save) = program.first(Class::Store, "middle");
        let frame_size = -program.first(Class::Integer, "middle").1.imm as u64;
        assert!(save.rs1 == Reg::SP);
        let read = |address| {
            Some(if address == STACK + frame_size - 8 {
                in_start
            } else {
                0
            })
        };
        let leaf = program.address("fill");
        assert_eq!(
            program.symbolizer.unwind(leaf, registers, read),
            [leaf, in_middle, in_start]
        );
        let lines = program.symbolizer.backtrace(0, registers, read);
        assert!(lines[1].starts_with("middle+0x"), "{lines:?}");
    }
}

#[test]
fn damaged_files_give_answers_or_none() {
    let program = Program::build(GCC, "ring.c", RING, &["-g"]);
    let (pc, _) = program.first(Class::Store, "peek");
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut described = 0;
    for _ in 0..3000 {
        let mut bytes = program.elf.bytes().to_vec();
        for _ in 0..random.random_range(1..12) {
            let at = random.random_range(0..bytes.len());
            bytes[at] = if random.random() {
                random.random()
            } else {
                0xff
            };
        }
        let Ok(elf) = Elf::parse(Path::new("damaged"), bytes) else {
            continue;
        };
        let symbolizer = symbolizer(Arc::new(elf));
        described += usize::from(symbolizer.describe(pc).contains("ring.c:11"));
        symbolizer.variable(program.address("ring") + 56);
        symbolizer.variable(program.address("flags") + 20);
        symbolizer.pointee(pc);
        symbolizer.compiler(pc);
        symbolizer.addresses(Path::new("ring.c"), 8);
        symbolizer.backtrace(pc, [program.address("middle") + 8; 32], |_| Some(pc));
    }
    assert!((1..3000).contains(&described), "{described}");
}
