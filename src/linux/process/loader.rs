//! Makes the address space of a new program: it, its loader, and the first stack.

use std::ffi::OsString;
use std::hash::BuildHasher;
use std::sync::Arc;

use super::Program;
use crate::elf::{Elf, Segment};
use crate::isa::vector::Vectors;
use crate::isa::{Extension, Isa, Reg};
use crate::linux::BootError;
use crate::linux::fs::Content;
use crate::linux::kernel::Kernel;
use crate::linux::mm::{
    AddressSpace, Area, AreaFlags, Backing, MMAP_TOP, MappedFile, PAGE, Protection, STACK_SIZE,
    STACK_TOP, SpaceId,
};
use crate::linux::signal::{TRAMPOLINE, TRAMPOLINE_CODE, largest_frame};
use crate::linux::task::{Registers, USER};
use crate::machine::Core;

/// Linux allows a quarter of the stack.
pub const MAX_STRINGS: u64 = STACK_SIZE / 4;
/// Any more would reach the trampoline.
const MAX_STACK_SIZE: u64 = 120 << 20;
const FIRST_STACK_ALIGNMENT: u64 = 64 << 10;
const PIE_BASE: u64 = 0x5555_0000_0000;
const INTERPRETER_BASE: u64 = 0x7fff_f100_0000;
/// Programs other than the first are moved by one of this many steps.
const SHIFTS: u64 = 1000;
const SHIFT_STEP: u64 = 16 << 30;

/// An ELF that the kernel maps itself.
pub struct Executable {
    pub elf: Arc<Elf>,
    pub file: Arc<MappedFile>,
}

/// What to load, and how.
pub struct Layout {
    pub program: Executable,
    pub interpreter: Option<Executable>,
    /// How far below their usual places the program and its libraries go.
    pub shift: u64,
    /// `RLIMIT_STACK`.
    pub stack_limit: u64,
}

/// Gives each program addresses of its own, so that an address in a report or in `--fence` names
/// one line of code whichever process ran it. It depends on nothing but the file's name.
pub fn shift_for(program: &Program) -> u64 {
    let name = program.executable.file_name().unwrap_or_default();
    (1 + rustc_hash::FxBuildHasher.hash_one(name.as_encoded_bytes()) % SHIFTS) * SHIFT_STEP
}

/// Returns the new space and its thread's registers.
pub fn load(
    kernel: &mut Kernel,
    core: &mut Core,
    process: &mut Program,
    layout: &Layout,
) -> Result<(SpaceId, Registers), BootError> {
    let program = &layout.program.elf;
    let mut space = AddressSpace::default();
    space.mmap_top = MMAP_TOP - layout.shift;
    let bias = map_image(&mut space, &layout.program, PIE_BASE - layout.shift)?;
    let last = space.areas().iter().last();
    let end = last.map_or(PAGE, |area| area.range.end);
    space.heap = end..end;
    let entry = program.entry().wrapping_add(bias);
    let (mut pc, mut interpreter_bias) = (entry, 0);
    if let Some(interpreter) = &layout.interpreter {
        interpreter_bias = map_image(&mut space, interpreter, INTERPRETER_BASE - layout.shift)?;
        pc = interpreter.elf.entry().wrapping_add(interpreter_bias);
    }
    let too_large = || BootError::TooLarge(program.path().into());
    if space.areas().charged() > kernel.options.memory {
        return Err(too_large());
    }
    let code = Content::Fixed(TRAMPOLINE_CODE.map(u32::to_le_bytes).as_flattened().into());
    space.insert(Area {
        backing: Some(Backing::new(
            kernel.memory.new_object("[sigreturn]", code),
            0,
        )),
        ..Area::anonymous(
            TRAMPOLINE..TRAMPOLINE + PAGE,
            Protection::READ | Protection::EXECUTE,
        )
    });

    let (offset, header_size, header_count) = program.program_headers();
    let holds_headers =
        |segment: &&Segment| offset.wrapping_sub(segment.offset) < segment.file_size;
    let segment = program.segments().iter().find(holds_headers);
    let headers = segment.map_or(0, |segment| {
        segment.address.wrapping_add(bias) + (offset - segment.offset)
    });
    let auxiliary = [
        [3, headers],                                     // AT_PHDR
        [4, header_size],                                 // AT_PHENT
        [5, header_count],                                // AT_PHNUM
        [6, PAGE],                                        // AT_PAGESZ
        [7, interpreter_bias],                            // AT_BASE
        [8, 0],                                           // AT_FLAGS
        [9, entry],                                       // AT_ENTRY
        [11, USER.into()],                                // AT_UID
        [12, USER.into()],                                // AT_EUID
        [13, USER.into()],                                // AT_GID
        [14, USER.into()],                                // AT_EGID
        [16, hardware_capabilities(core.settings().isa)], // AT_HWCAP
        [17, 100],                                        // AT_CLKTCK
        [23, 0],                                          // AT_SECURE
        [51, largest_frame(core.settings().isa)],         // AT_MINSIGSTKSZ
    ];
    let (sp, stack) = first_stack(process, auxiliary.as_flattened())?;
    let stack_size = match layout.stack_limit {
        u64::MAX => STACK_SIZE,
        limit => limit
            .clamp(STACK_SIZE, MAX_STACK_SIZE)
            .next_multiple_of(PAGE),
    };
    space.insert(Area {
        flags: AreaFlags::empty(),
        ..Area::anonymous(STACK_TOP - stack_size..STACK_TOP, stack_protection(program))
    });
    let space = kernel.memory.add_space(space);
    for (address, page) in (sp..)
        .step_by(PAGE as usize)
        .zip(stack.chunks(PAGE as usize))
    {
        let is_empty = page.iter().all(|&byte| byte == 0);
        if !is_empty && kernel.memory.fill(core, space, address, page).is_err() {
            kernel.memory.remove_space(space);
            return Err(too_large());
        }
    }
    let mut registers = Registers {
        values: [0; 64],
        pc,
        fcsr: 0,
        vectors: Vectors::new(core.settings().isa),
        tag_bits: 0,
    };
    registers.values[Reg::SP.index()] = sp;
    Ok((space, registers))
}

/// Maps an ELF's segments, at `base` if it can be moved, and returns how far it was.
fn map_image(
    space: &mut AddressSpace,
    Executable { elf, file }: &Executable,
    base: u64,
) -> Result<u64, BootError> {
    let bias = if elf.is_position_independent() {
        base
    } else {
        0
    };
    for segment in elf
        .segments()
        .iter()
        .filter(|segment| segment.memory_size > 0)
    {
        let refuse = |why| BootError::Segment(elf.path().into(), segment.address, why);
        let start = segment.address.saturating_add(bias);
        let end = start.saturating_add(segment.memory_size);
        if end > TRAMPOLINE {
            return Err(refuse("it lies outside user space"));
        }
        let lead = start % PAGE;
        let mut protection = Protection::empty();
        protection.set(Protection::READ, segment.readable);
        protection.set(Protection::WRITE, segment.writable);
        protection.set(Protection::EXECUTE, segment.executable);
        let whole = Area::anonymous(start - lead..end.next_multiple_of(PAGE), protection);
        space.insert(whole.clone());
        if segment.file_size == 0 {
            continue;
        } else if segment.offset % PAGE != lead {
            return Err(refuse("its address and file offset differ within a page"));
        }
        let has_bss = segment.memory_size > segment.file_size;
        let backing = Backing {
            file: file.clone(),
            offset: segment.offset - lead,
            zero_from: if has_bss {
                segment.offset + segment.file_size
            } else {
                u64::MAX
            },
        };
        let from_file = whole.clipped(&(0..(start + segment.file_size).next_multiple_of(PAGE)));
        let mut flags = from_file.flags;
        flags.set(AreaFlags::CACHED, !segment.writable && !has_bss);
        space.insert(Area {
            backing: Some(backing),
            flags,
            ..from_file
        });
    }
    Ok(bias)
}

/// GCC's nested functions run on the stack, and say so in `PT_GNU_STACK`.
fn stack_protection(elf: &Elf) -> Protection {
    const GNU_STACK: [u8; 4] = 0x6474_e551_u32.to_le_bytes();
    let (offset, size, count) = elf.program_headers();
    let mut headers = (0..count).filter_map(|index| {
        elf.bytes()
            .get((offset + index * size) as usize..)?
            .get(..8)
    });
    match headers.any(|header| header[..4] == GNU_STACK && header[4] & 1 != 0) {
        true => Protection::all(),
        false => Protection::READ_WRITE,
    }
}

/// One bit for each single-letter extension.
fn hardware_capabilities(isa: Isa) -> u64 {
    let present = Extension::ALL
        .iter()
        .filter(|&&extension| isa.has(extension));
    present.fold(0, |bits, extension| match extension.name().as_bytes() {
        &[letter] => bits | 1 << (letter - b'A'),
        _ => bits,
    })
}

/// The stack pointer, and the whole pages that end at the top of the stack.
fn first_stack(process: &mut Program, auxiliary: &[u64]) -> Result<(u64, Vec<u8>), BootError> {
    const AT_RANDOM: u64 = 25;
    const AT_EXECFN: u64 = 31;
    // The seed is not known yet, so these are the same in every run.
    const RANDOM_BYTES: &[u8; 16] =
        b"\x9e\x37\x79\xb9\x7f\x4a\x7c\x15\xf3\x9c\xc0\x60\x5c\xed\xc8\x34";
    let lists = [
        &process.arguments[..],
        &process.environment,
        &[OsString::from(&process.name)],
    ];
    let size = |list: &[OsString]| {
        list.iter()
            .map(|string| string.len() as u64 + 1)
            .sum::<u64>()
    };
    let length = RANDOM_BYTES.len() as u64 + lists.map(size).iter().sum::<u64>();
    if length + 8 * lists.map(|list| list.len() as u64).iter().sum::<u64>() > MAX_STRINGS {
        return Err(BootError::ArgumentsTooLong);
    }
    // String functions read whole words, so the last one stays empty.
    let start = (STACK_TOP - 8 - length) & !15;
    let mut strings = RANDOM_BYTES.to_vec();
    let [arguments, environment, name] = lists.map(|list| {
        let place = |string: &OsString| {
            let address = start + strings.len() as u64;
            strings.extend(string.as_encoded_bytes());
            strings.push(0);
            address
        };
        list.iter().map(place).collect::<Vec<u64>>()
    });
    let last = [AT_RANDOM, start, AT_EXECFN, name[0], 0, 0];
    process.auxiliary = [auxiliary, &last].concat();
    let words = [
        &[arguments.len() as u64],
        &arguments[..],
        &[0],
        &environment,
        &[0],
        &process.auxiliary,
    ]
    .concat();
    // A longer environment then rarely moves the stack, and a seed stays the same run.
    let sp = (start - 8 * words.len() as u64) & !(FIRST_STACK_ALIGNMENT - 1);
    let mut stack: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    stack.resize((start - sp) as usize, 0);
    stack.extend(strings);
    stack.resize((STACK_TOP - sp) as usize, 0);
    Ok((sp, stack))
}
