//! What this run has seen of each load, store and atomic instruction.

/// Sites this many halfwords apart share a record, which only blurs the aim.
const SITES: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
pub(super) struct Site {
    /// How often it has run, not counting direct accesses once it is warm.
    pub runs: u32,
    /// How often it has carried news between harts.
    pub news: u32,
    /// It lies in a runtime library, whose bugs are not the ones that users look for.
    pub dull: bool,
}

pub(super) struct Sites {
    sites: Box<[Site; SITES]>,
    used: Vec<u16>,
}

impl Sites {
    pub fn new() -> Self {
        Self {
            sites: Box::new([Site::default(); SITES]),
            used: Vec::new(),
        }
    }

    pub fn reset(&mut self) {
        for index in self.used.drain(..) {
            self.sites[usize::from(index)] = Site::default();
        }
    }

    #[inline]
    pub fn get(&self, pc: u64) -> Site {
        self.sites[index(pc)]
    }

    /// Counts one run of the site, and returns its record.
    #[inline(always)]
    pub fn count(&mut self, pc: u64, news: bool, dull: bool) -> Site {
        let site = &mut self.sites[index(pc)];
        if site.runs == 0 {
            self.used.push(index(pc) as u16);
            site.dull = dull;
        }
        site.runs = site.runs.saturating_add(1);
        site.news = site.news.saturating_add(u32::from(news));
        *site
    }
}

#[inline]
fn index(pc: u64) -> usize {
    (pc >> 1) as usize % SITES
}
