//! The back end of a host that has none. Only [`is_supported`] is ever called.

use super::plan::Plan;
use super::translation::Code;
use crate::fast::Undo;

pub fn is_supported() -> bool {
    false
}

pub fn gateway() -> Vec<u8> {
    unreachable!("this host interprets")
}

pub fn translate(_: &Plan, _: Undo, _: (usize, usize)) -> Code {
    unreachable!("this host interprets")
}

pub fn take_float_flags() -> u8 {
    unreachable!("this host interprets")
}
