//! Who has how many sessions, across all workers.

use std::collections::{HashMap, HashSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::process::Uid;

use crate::multipath::SessionId;

#[derive(Clone)]
pub struct Census(Arc<Mutex<Counts>>);

struct Counts {
    ids: HashSet<SessionId>,
    by_user: HashMap<Uid, usize>,
    per_user: NonZeroUsize,
    /// Held by the census while it is open, and by every seat.
    occupancy: Option<Arc<io::PipeWriter>>,
}

impl Census {
    /// An open census, and a pipe that ends once it is closed and every seat is given up.
    pub fn new(per_user: NonZeroUsize) -> io::Result<(Self, io::PipeReader)> {
        let (vacancy, occupancy) = io::pipe()?;
        let counts = Counts {
            ids: HashSet::new(),
            by_user: HashMap::new(),
            per_user,
            occupancy: Some(Arc::new(occupancy)),
        };
        Ok((Self(Arc::new(Mutex::new(counts))), vacancy))
    }

    /// Counts one more session for `owner`, under an ID that no other has: `former` if it can.
    pub fn admit(&self, owner: Uid, former: Option<SessionId>) -> Result<Seat, Refusal> {
        let counts = &mut *self.lock();
        let occupancy = counts.occupancy.clone().ok_or(Refusal::Closed)?;
        let held = counts.by_user.entry(owner).or_default();
        if *held >= counts.per_user.get() {
            return Err(Refusal::Full(*held));
        }
        *held += 1;
        let mut id = former.unwrap_or_else(SessionId::generate);
        while !counts.ids.insert(id) {
            id = SessionId::generate();
        }
        Ok(Seat {
            id,
            owner,
            census: self.clone(),
            _occupancy: occupancy,
        })
    }

    /// Admits nobody from now on.
    pub fn close(&self) {
        self.lock().occupancy = None;
    }

    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One session's place in the census, given up when dropped.
pub struct Seat {
    pub id: SessionId,
    pub owner: Uid,
    census: Census,
    _occupancy: Arc<io::PipeWriter>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.census.lock();
        counts.ids.remove(&self.id);
        counts
            .by_user
            .entry(self.owner)
            .and_modify(|held| *held -= 1);
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the daemon is stopping\nTry again in a few seconds.")]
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
    fn the_limit_is_each_users_own_and_seats_come_back() {
        let (census, _) = Census::new(NonZeroUsize::MIN).unwrap();
        let [alice, bob] = [1000, 1001].map(Uid::from_raw);
        let seat = census.admit(alice, None).unwrap();
        assert_eq!(census.admit(alice, None).err(), Some(Refusal::Full(1)));
        assert!(census.admit(bob, None).is_ok());
        drop(seat);
        assert!(census.admit(alice, None).is_ok());
        census.close();
        assert_eq!(census.admit(alice, None).err(), Some(Refusal::Closed));
    }
}
