//! epoll, level-triggered and edge-triggered.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Events, FileId, Object, OpenFlags};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::kernel::Kernel;
use crate::linux::task::Tid;

/// Linux's `EP_MAX_NESTS`.
const MAX_NESTING: usize = 4;

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct EpollEvent {
    events: u32,
    padding: u32,
    data: u64,
}

#[derive(Clone)]
pub struct Interest {
    fd: i32,
    pub(super) file: FileId,
    events: Events,
    data: u64,
    /// The file's edge count when it was last reported.
    reported: Option<u64>,
}

/// Least recently reported first, so that no ready file starves.
pub type Interests = Vec<Interest>;

impl Kernel {
    fn interests(&self, id: FileId) -> Option<&Interests> {
        match &self.files.files.get(&id)?.object {
            Object::Epoll(interests) => Some(interests),
            _ => None,
        }
    }

    /// Grows whenever a file becomes more ready for `events`.
    fn edge_count(&self, id: FileId, events: Events) -> u64 {
        let Some(file) = self.files.files.get(&id) else {
            return 0;
        };
        match &file.object {
            Object::Signals(_) => self.signals_sent,
            Object::Epoll(inner) => inner
                .iter()
                .map(|interest| self.edge_count(interest.file, interest.events))
                .sum(),
            _ => {
                file.edges[0]
                    * u64::from(
                        events.intersects(Events::IN | Events::URGENT | Events::READ_HANG_UP),
                    )
                    + file.edges[1] * u64::from(events.intersects(Events::OUT))
            }
        }
    }

    /// The places of the interests to report, and their events. Closed files drop out.
    pub(super) fn ready_interests<'a>(
        &'a self,
        interests: &'a Interests,
        tid: Tid,
    ) -> Box<dyn Iterator<Item = (usize, Events)> + 'a> {
        Box::new(
            interests
                .iter()
                .enumerate()
                .filter_map(move |(place, interest)| {
                    let events = self.readiness(interest.file, tid)
                        & (interest.events | Events::ERROR | Events::HANG_UP);
                    let spent = interest.reported.is_some_and(|reported| {
                        interest.events.contains(Events::ONE_SHOT)
                            || interest.events.contains(Events::EDGE_TRIGGERED)
                                && reported == self.edge_count(interest.file, interest.events)
                    });
                    (!spent && !(events - Events::INVALID).is_empty()).then_some((place, events))
                }),
        )
    }

    /// How many epoll instances lie on the longest path down from a file, if not more than `limit`.
    fn nesting(&self, id: FileId, limit: usize) -> Option<usize> {
        let Some(interests) = self.interests(id) else {
            return Some(0);
        };
        let limit = limit.checked_sub(1)?;
        interests.iter().try_fold(1, |deepest, interest| {
            Some(deepest.max(1 + self.nesting(interest.file, limit)?))
        })
    }
}

impl Call<'_> {
    pub fn epoll_create1(&mut self, flags: u32) -> Reply {
        Ok(self.open_nameless(
            Object::Epoll(Vec::new()),
            OpenFlags::of_new_file(flags)?,
            "eventpoll",
        )?)
    }

    fn interests_mut(&mut self, epoll: i32) -> Result<&mut Interests, Errno> {
        match &mut self.file_mut(epoll)?.object {
            Object::Epoll(interests) => Ok(interests),
            _ => Err(EINVAL),
        }
    }

    pub fn epoll_ctl(&mut self, epoll: i32, operation: u32, fd: i32, event: u64) -> Reply {
        const ADD: u32 = 1;
        const DELETE: u32 = 2;
        const MODIFY: u32 = 3;
        let EpollEvent { events, data, .. } = match operation {
            DELETE => EpollEvent::default(),
            _ => self.get(event)?,
        };
        let (id, file) = (self.file_id(epoll)?, self.file_id(fd)?);
        require(
            !matches!(
                self.file(fd)?.object,
                Object::Regular(_) | Object::Directory(_) | Object::Device(_)
            ),
            EPERM,
        )?;
        require(id != file, EINVAL)?;
        self.lock_file(id);
        let mut interests = std::mem::take(self.interests_mut(epoll)?);
        interests.retain(|interest| self.kernel.files.files.contains_key(&interest.file));
        *self.interests_mut(epoll)? = interests;

        let interest = Interest {
            fd,
            file,
            events: Events::from_bits_retain(events),
            data,
            reported: None,
        };
        let interests = self.interests_mut(epoll)?;
        match (
            operation,
            interests
                .iter()
                .position(|known| (known.fd, known.file) == (fd, file)),
        ) {
            (ADD, None) => interests.push(interest),
            (ADD, Some(_)) => return Err(EEXIST.into()),
            (MODIFY, Some(place)) => interests[place] = interest,
            (DELETE, Some(place)) => drop(interests.remove(place)),
            (MODIFY | DELETE, None) => return Err(ENOENT.into()),
            _ => return Err(EINVAL.into()),
        }
        let too_deep = |&id: &FileId| self.kernel.nesting(id, MAX_NESTING).is_none();
        if operation == ADD
            && self.kernel.interests(file).is_some()
            && self.kernel.files.files.keys().any(too_deep)
        {
            self.interests_mut(epoll)?.pop();
            return Err(ELOOP.into());
        }
        self.kernel.wake_file_waiters(self.core);
        Ok(0)
    }

    pub fn epoll_pwait(
        &mut self,
        epoll: i32,
        address: u64,
        count: i32,
        milliseconds: i32,
        mask: u64,
    ) -> Reply {
        let deadline = u64::try_from(milliseconds)
            .ok()
            .and_then(|timeout| self.deadline_after(timeout * 1_000_000));
        self.wait_for_events(epoll, address, count, deadline, mask)
    }

    pub fn epoll_pwait2(
        &mut self,
        epoll: i32,
        address: u64,
        count: i32,
        timeout: u64,
        mask: u64,
    ) -> Reply {
        let deadline = self.deadline(timeout, None)?;
        self.wait_for_events(epoll, address, count, deadline, mask)
    }

    fn wait_for_events(
        &mut self,
        epoll: i32,
        address: u64,
        count: i32,
        deadline: Option<u64>,
        mask: u64,
    ) -> Reply {
        require(count > 0, EINVAL)?;
        let id = self.file_id(epoll)?;
        self.mask_while_waiting(mask)?;
        self.lock_file(id);
        let interests = self.kernel.interests(id).ok_or(EINVAL)?;
        let ready: Vec<_> = self
            .kernel
            .ready_interests(interests, self.tid)
            .take(count as usize)
            .collect();
        let describe = |&(place, events): &(usize, Events)| EpollEvent {
            events: events.bits(),
            padding: 0,
            data: interests[place].data,
        };
        let found: Vec<_> = ready.iter().map(describe).collect();
        self.write_bytes(address, found.as_bytes())?;
        for (moved, &(place, _)) in ready.iter().enumerate() {
            let mut interest = self.interests_mut(epoll)?.remove(place - moved);
            interest.reported = Some(self.kernel.edge_count(interest.file, interest.events));
            self.lock_to_poll(interest.file);
            self.interests_mut(epoll)?.push(interest);
        }
        match self.await_files(ready.len() as u64, vec![(id, Events::IN)], deadline, 0) {
            Err(Stop::Sleep(sleep)) => Err(Stop::Sleep(sleep.on(epoll, id))),
            reply => reply,
        }
    }
}
