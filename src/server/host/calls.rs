//! How many requests each user has under way.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::Uid;

const MAX_CALLS_PER_USER: usize = 256;

/// How long an exiting host lets answers finish, such as that to the `kill` that emptied it.
const LAST_CALLS: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Calls {
    by_user: Mutex<HashMap<Uid, usize>>,
    ended: Condvar,
}

impl Calls {
    /// Counts a request for as long as the result is kept, unless `user` has too many.
    pub fn begin(self: &Arc<Self>, user: Uid) -> Option<Call> {
        let mut by_user = self.lock();
        let count = by_user.entry(user).or_default();
        (*count < MAX_CALLS_PER_USER).then(|| {
            *count += 1;
            let calls = Arc::clone(self);
            Call { calls, user }
        })
    }

    /// Gives the requests under way a moment to be answered.
    pub fn finish(&self) {
        let any = |by_user: &mut HashMap<_, usize>| by_user.values().any(|&count| count > 0);
        drop(self.ended.wait_timeout_while(self.lock(), LAST_CALLS, any));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Uid, usize>> {
        self.by_user.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Call {
    calls: Arc<Calls>,
    user: Uid,
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut by_user = self.calls.lock();
        by_user.entry(self.user).and_modify(|count| *count -= 1);
        self.calls.ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_cannot_use_up_anothers_requests() {
        let calls = Arc::new(Calls::default());
        let [alice, bob] = [1000, 1001].map(Uid::from_raw);
        let mut held: Vec<_> = (0..1000).filter_map(|_| calls.begin(alice)).collect();
        assert_eq!(held.len(), MAX_CALLS_PER_USER);
        assert!(calls.begin(bob).is_some());
        held.pop();
        assert!(calls.begin(alice).is_some());
    }
}
