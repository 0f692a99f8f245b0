//! Why a file cannot be run.

use std::io;
use std::path::{Path, PathBuf};

use object::elf;

use super::{MAX_FILE_SIZE, MAX_PROGRAM_HEADERS};

/// A file that is not a usable RISC-V program.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct ElfError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    #[error("it is a directory, not an ELF file")]
    Directory,
    #[error("it is a pipe, socket or device, not an ELF file")]
    NotRegular,
    #[error("the file is empty")]
    Empty,
    #[error("the file is too large: the limit is {} GiB", MAX_FILE_SIZE >> 30)]
    TooLarge,
    #[error("it is a script, not an ELF file; name the RISC-V program that it runs")]
    Script,
    #[error("it is a static library, not an ELF program; link it into one")]
    Archive,
    #[error("not an ELF file")]
    NotElf,
    #[error("the ELF file is truncated: it ends inside {0}")]
    Truncated(&'static str),
    #[error("the ELF file is damaged: {0}")]
    Damaged(&'static str),
    #[error("it was built for {}, not RISC-V; cross-compile it for riscv64", machine_name(*.0))]
    Machine(elf::Machine),
    #[error("it is a 32-bit (RV32) program; only RV64 is supported")]
    Rv32,
    #[error("it is big-endian; only little-endian RV64 is supported")]
    BigEndian,
    #[error("it is a relocatable object file, not a program; link it first")]
    Relocatable,
    #[error("it is a core dump, not a program")]
    CoreDump,
    #[error("it has too many segments ({0}): the limit is {MAX_PROGRAM_HEADERS}")]
    TooManySegments(usize),
    #[error("it has no loadable segment")]
    NothingToLoad,
}

impl Problem {
    pub(super) fn in_file(self, path: &Path) -> ElfError {
        ElfError {
            path: path.to_owned(),
            problem: self,
        }
    }
}

fn machine_name(machine: elf::Machine) -> String {
    let name = match machine {
        elf::EM_X86_64 => "x86-64",
        elf::EM_386 => "x86",
        elf::EM_AARCH64 => "AArch64",
        elf::EM_ARM => "Arm",
        elf::EM_PPC | elf::EM_PPC64 => "PowerPC",
        elf::EM_MIPS => "MIPS",
        elf::EM_S390 => "s390",
        elf::EM_LOONGARCH => "LoongArch",
        elf::Machine(number) => return format!("ELF machine {number}"),
    };
    name.to_owned()
}
