//! Limits how many sessions each user has, across all workers, and gives out their IDs.

use std::collections::{HashMap, HashSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::process::Uid;

use crate::datagram::SessionId;

#[derive(Clone)]
pub struct SessionQuota(Arc<Mutex<Counts>>);

struct Counts {
    ids: HashSet<SessionId>,
    by_user: HashMap<Uid, usize>,
    per_user: NonZeroUsize,
    /// The write end of a pipe. The quota holds it while it is open, and so does every permit.
    in_use: Option<Arc<io::PipeWriter>>,
}

impl SessionQuota {
    /// An open quota, and a pipe that ends once it is closed and every permit is dropped.
    pub fn new(per_user: NonZeroUsize) -> io::Result<(Self, io::PipeReader)> {
        let (all_ended, in_use) = io::pipe()?;
        let counts = Counts {
            ids: HashSet::new(),
            by_user: HashMap::new(),
            per_user,
            in_use: Some(Arc::new(in_use)),
        };
        Ok((Self(Arc::new(Mutex::new(counts))), all_ended))
    }

    /// Counts one more session for `owner`, under an ID that no other has: `preferred` if it can.
    pub fn admit(&self, owner: Uid, preferred: Option<SessionId>) -> Result<Permit, Refusal> {
        let counts = &mut *self.lock();
        let in_use = counts.in_use.clone().ok_or(Refusal::Closed)?;
        let held = counts.by_user.entry(owner).or_default();
        if *held >= counts.per_user.get() {
            return Err(Refusal::Full(*held));
        }
        *held += 1;
        let mut id = preferred.unwrap_or_else(SessionId::generate);
        while !counts.ids.insert(id) {
            id = SessionId::generate();
        }
        Ok(Permit {
            id,
            owner,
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
            .and_modify(|held| *held -= 1);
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_each_users_own_and_permits_come_back() {
        let (quota, _) = SessionQuota::new(NonZeroUsize::MIN).unwrap();
        let [alice, bob] = [1000, 1001].map(Uid::from_raw);
        let permit = quota.admit(alice, None).unwrap();
        assert_eq!(quota.admit(alice, None).err(), Some(Refusal::Full(1)));
        assert!(quota.admit(bob, None).is_ok());
        drop(permit);
        assert!(quota.admit(alice, None).is_ok());
        quota.close();
        assert_eq!(quota.admit(alice, None).err(), Some(Refusal::Closed));
    }
}
