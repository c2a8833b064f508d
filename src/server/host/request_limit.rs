//! Limits how many control requests each user has under way.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::Uid;

const MAX_REQUESTS_PER_USER: usize = 256;

/// How long an exiting host lets answers finish, such as that to the `kill` that emptied it.
const EXIT_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct RequestLimiter {
    by_user: Mutex<HashMap<Uid, usize>>,
    ended: Condvar,
}

impl RequestLimiter {
    /// Counts a request for as long as the result is kept, unless `user` has too many.
    pub fn begin(self: &Arc<Self>, user: Uid) -> Option<RequestPermit> {
        let mut by_user = self.lock();
        let count = by_user.entry(user).or_default();
        (*count < MAX_REQUESTS_PER_USER).then(|| {
            *count += 1;
            let limiter = Arc::clone(self);
            RequestPermit { limiter, user }
        })
    }

    /// Waits until no request is under way, but no longer than [`EXIT_GRACE`].
    pub fn finish(&self) {
        let any = |by_user: &mut HashMap<_, usize>| by_user.values().any(|&count| count > 0);
        drop(self.ended.wait_timeout_while(self.lock(), EXIT_GRACE, any));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Uid, usize>> {
        self.by_user.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct RequestPermit {
    limiter: Arc<RequestLimiter>,
    user: Uid,
}

impl Drop for RequestPermit {
    fn drop(&mut self) {
        let mut by_user = self.limiter.lock();
        by_user.entry(self.user).and_modify(|count| *count -= 1);
        self.limiter.ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_cannot_use_up_anothers_requests() {
        let limiter = Arc::new(RequestLimiter::default());
        let [alice, bob] = [1000, 1001].map(Uid::from_raw);
        let mut held: Vec<_> = (0..1000).filter_map(|_| limiter.begin(alice)).collect();
        assert_eq!(held.len(), MAX_REQUESTS_PER_USER);
        assert!(limiter.begin(bob).is_some());
        held.pop();
        assert!(limiter.begin(alice).is_some());
    }
}
