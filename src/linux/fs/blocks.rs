//! The bytes of a file in the overlay.

use std::sync::Arc;

const BLOCK: usize = 64 << 10;

/// Clones share the blocks that neither has written, so a snapshot does not cost a copy of a large
/// file. A block holds zeros beyond its length.
#[derive(Clone, Default)]
pub struct Blocks {
    blocks: Vec<Arc<Vec<u8>>>,
    size: usize,
}

impl Blocks {
    pub fn size(&self) -> u64 {
        self.size as u64
    }

    pub fn resize(&mut self, size: u64) {
        self.size = size as usize;
        self.blocks.truncate(self.size.div_ceil(BLOCK));
        if let Some(last) = self.blocks.get_mut(self.size / BLOCK)
            && last.len() > self.size % BLOCK
        {
            Arc::make_mut(last).truncate(self.size % BLOCK);
        }
    }

    /// Fills `buffer` unless the file ends first, and returns how much it read.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let count = buffer.len().min(self.size.saturating_sub(offset as usize));
        let (mut position, mut rest) = (offset as usize, &mut buffer[..count]);
        while let Some(part) = rest.split_off_mut(..rest.len().min(BLOCK - position % BLOCK))
            && !part.is_empty()
        {
            let block = self.blocks.get(position / BLOCK);
            let held = block.and_then(|it| it.get(position % BLOCK..));
            let held = held.map_or(&[][..], |it| &it[..it.len().min(part.len())]);
            part[..held.len()].copy_from_slice(held);
            part[held.len()..].fill(0);
            position += part.len();
        }
        count
    }

    /// The bytes must lie within the file.
    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let mut position = offset as usize;
        while let Some(part) = bytes.split_off(..bytes.len().min(BLOCK - position % BLOCK))
            && !part.is_empty()
        {
            let (index, start) = (position / BLOCK, position % BLOCK);
            if self.blocks.len() <= index {
                self.blocks.resize(index + 1, Arc::default());
            }
            let block = Arc::make_mut(&mut self.blocks[index]);
            block.resize(block.len().max(start + part.len()), 0);
            block[start..][..part.len()].copy_from_slice(part);
            position += part.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng};

    #[test]
    fn it_reads_like_a_vector_and_leaves_its_clones_alone() {
        let mut dice = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut place =
            || dice.random_range(0..4) * BLOCK + dice.random_range(0..3) * (BLOCK / 2 - 1);
        let (mut blocks, mut plain) = (Blocks::default(), Vec::new());
        for round in 1..=200 {
            let (snapshot, before) = (blocks.clone(), plain.clone());
            let (size, start, end, from) = (place(), place(), place(), place());
            blocks.resize(size as u64);
            plain.resize(size, 0);
            if let Some(part) = plain.get_mut(start..end) {
                part.fill(round);
                blocks.write(start as u64, part);
            }
            for (blocks, plain) in [(&blocks, &plain), (&snapshot, &before)] {
                let mut buffer = vec![0xff; 5 * BLOCK];
                let count = blocks.read(from as u64, &mut buffer);
                assert!(buffer[..count] == *plain.get(from..).unwrap_or_default());
            }
        }
    }
}
