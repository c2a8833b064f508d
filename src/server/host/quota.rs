//! Limits each user's sessions and memory, across all workers, and gives out session IDs.

use std::collections::{HashMap, HashSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::process::Uid;

use crate::datagram::SessionId;
use crate::server::args::MemorySize;
use crate::server::session::{MemoryAccount, MemoryBudget};

#[derive(Clone)]
pub struct SessionQuota(Arc<Mutex<Counts>>);

struct Counts {
    ids: HashSet<SessionId>,
    by_user: HashMap<Uid, UserUsage>,
    limits: UserLimits,
    /// The write end of a pipe. The quota holds it while it is open, and so does every permit.
    in_use: Option<Arc<io::PipeWriter>>,
}

/// What each user may have.
#[derive(Clone, Copy)]
pub struct UserLimits {
    pub sessions: NonZeroUsize,
    pub memory: Option<MemorySize>,
}

impl UserLimits {
    /// A standalone host has one session, and takes only its own user's memory.
    pub const STANDALONE: Self = Self {
        sessions: NonZeroUsize::MIN,
        memory: None,
    };
}

#[derive(Default)]
struct UserUsage {
    sessions: usize,
    budget: Option<Arc<MemoryBudget>>,
    /// See [`Permit::snapshot_lock`].
    snapshot_lock: Arc<Mutex<()>>,
}

impl SessionQuota {
    /// An open quota, and a pipe that ends once it is closed and every permit is dropped.
    pub fn new(limits: UserLimits) -> io::Result<(Self, io::PipeReader)> {
        let (all_ended, in_use) = io::pipe()?;
        let counts = Counts {
            ids: HashSet::new(),
            by_user: HashMap::new(),
            limits,
            in_use: Some(Arc::new(in_use)),
        };
        Ok((Self(Arc::new(Mutex::new(counts))), all_ended))
    }

    /// Counts one more session for `owner`, under an ID that no other has. A session that an
    /// earlier host had keeps its `resumed` ID if it can, and is never refused for memory.
    pub fn admit(&self, owner: Uid, resumed: Option<SessionId>) -> Result<Permit, Refusal> {
        let counts = &mut *self.lock();
        let in_use = counts.in_use.clone().ok_or(Refusal::Closed)?;
        let usage = counts.by_user.entry(owner).or_default();
        if usage.sessions >= counts.limits.sessions.get() {
            return Err(Refusal::Full(usage.sessions));
        }
        let memory = counts.limits.memory.map(|limit| {
            let budget = (usage.budget).get_or_insert_with(|| MemoryBudget::new(limit.bytes()));
            match resumed {
                Some(_) => Ok(MemoryAccount::resume(budget)),
                None => MemoryAccount::admit(budget).ok_or(Refusal::OutOfMemory(limit)),
            }
        });
        let memory = memory.transpose()?;
        usage.sessions += 1;
        let mut id = resumed.unwrap_or_else(SessionId::generate);
        while !counts.ids.insert(id) {
            id = SessionId::generate();
        }
        Ok(Permit {
            id,
            owner,
            memory,
            snapshot_lock: Arc::clone(&usage.snapshot_lock),
            quota: self.clone(),
            _in_use: in_use,
        })
    }

    /// Refuses all sessions from now on.
    pub fn close(&self) {
        self.lock().in_use = None;
    }

    pub fn is_closed(&self) -> bool {
        self.lock().in_use.is_none()
    }

    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One session's share of the quota, returned when dropped.
pub struct Permit {
    pub id: SessionId,
    pub owner: Uid,
    /// The session takes this over once it exists.
    pub memory: Option<MemoryAccount>,
    /// Held while a terminal snapshot is in memory that no account covers, so that each user has
    /// one such at a time.
    pub snapshot_lock: Arc<Mutex<()>>,
    quota: SessionQuota,
    _in_use: Arc<io::PipeWriter>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = self.quota.lock();
        counts.ids.remove(&self.id);
        counts
            .by_user
            .entry(self.owner)
            .and_modify(|usage| usage.sessions -= 1);
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this host takes no more sessions")]
    Closed,
    #[error(
        "you are at the daemon's limit of {0} sessions a user\n\
         End one with `mpmosh-server list` and `kill`, or have --max-sessions-per-user raised."
    )]
    Full(usize),
    #[error(
        "your sessions have used up the daemon's memory budget of {0} a user\n\
         End one with `mpmosh-server list` and `kill`, or have --max-memory-per-user raised."
    )]
    OutOfMemory(MemorySize),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_each_users_own_and_permits_come_back() {
        let (quota, _) = SessionQuota::new(UserLimits::STANDALONE).unwrap();
        let [alice, bob] = [1000, 1001].map(Uid::from_raw);
        let permit = quota.admit(alice, None).unwrap();
        assert_eq!(quota.admit(alice, None).err(), Some(Refusal::Full(1)));
        assert!(quota.admit(bob, None).is_ok());
        drop(permit);
        assert!(quota.admit(alice, None).is_ok());
        quota.close();
        assert_eq!(quota.admit(alice, None).err(), Some(Refusal::Closed));
    }

    #[test]
    fn a_full_memory_budget_refuses_only_that_users_new_sessions() {
        let limit = "1M".parse().unwrap();
        let (sessions, memory) = (NonZeroUsize::MAX, Some(limit));
        let (quota, _) = SessionQuota::new(UserLimits { sessions, memory }).unwrap();
        let [alice, bob] = [1000, 1001].map(Uid::from_raw);
        let resumed = [1, 2, 3].map(|id| quota.admit(alice, Some(SessionId(id))).unwrap());
        assert_eq!(
            quota.admit(alice, None).err(),
            Some(Refusal::OutOfMemory(limit))
        );
        assert!(quota.admit(bob, None).is_ok());
        drop(resumed);
        assert!(quota.admit(alice, None).is_ok());
    }
}
