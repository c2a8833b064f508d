//! The states that the peer has sent and may still build on.

use std::collections::BTreeMap;
use std::time::Duration;

use log::debug;

use super::instruction::Instruction;
use super::{Malformed, RemoteObject, StateNumber};
use crate::datagram::Time;

/// Limits on the held states, which pile up when our acknowledgements do not get through.
const MAX_STATES: usize = 1024;
const MAX_MEMORY: usize = 256 << 20;

/// Measuring a screen's memory costs more than a keystroke does, so it starts only when this many
/// states are held.
const UNMEASURED_STATES: usize = 4;

/// At either limit, one more state is admitted this often, to have a recent one to acknowledge.
const INTERVAL_WHEN_FULL: Duration = Duration::from_secs(15);

/// What came of an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Applied {
    /// It gave the newest state so far.
    Newest,
    /// It gave a state that is already held, so the peer may have missed our acknowledgement.
    Duplicate,
    /// It gave an older state, or could not be used.
    Ignored,
}

pub(super) struct Receiver<R: RemoteObject> {
    /// Each with its memory size in bytes. Never empty.
    states: BTreeMap<StateNumber, (R::State, usize)>,
    total_size: usize,
    next_admission: Time,
}

impl<R: RemoteObject> Receiver<R> {
    pub(super) fn new(remote: &R) -> Self {
        Self {
            states: BTreeMap::from([(StateNumber::default(), (remote.initial_state(), 0))]),
            total_size: 0,
            next_admission: Time::ZERO,
        }
    }

    pub(super) fn newest(&self) -> (StateNumber, &R::State) {
        let (&number, (state, _)) = self
            .states
            .last_key_value()
            .expect("a state is always held");
        (number, state)
    }

    pub(super) fn apply(
        &mut self,
        now: Time,
        remote: &mut R,
        instruction: &Instruction,
    ) -> Result<Applied, Malformed> {
        let &Instruction {
            old,
            new,
            throwaway,
            ref diff,
            ..
        } = instruction;
        if self.states.contains_key(&new) {
            return Ok(Applied::Duplicate);
        }
        if !self.states.contains_key(&old) || new < old {
            return Ok(Applied::Ignored);
        }
        while let Some(oldest) = self.states.first_entry()
            && *oldest.key() < throwaway.min(old)
        {
            self.total_size -= oldest.remove().1;
        }

        let is_full = self.states.len() >= MAX_STATES || self.total_size >= MAX_MEMORY;
        let is_final = new == StateNumber::FINAL;
        if is_full && now < self.next_admission && !is_final {
            debug!("not taking state {new}: too many are held");
            return Ok(Applied::Ignored);
        }
        if !remote.can_apply(diff, is_final) {
            debug!("not taking state {new}: back-pressure");
            return Ok(Applied::Ignored);
        }
        let state = remote.apply(&self.states[&old].0, diff)?;
        let size = match self.states.len() {
            ..UNMEASURED_STATES => 0,
            _ => R::memory_size(&state),
        };
        if is_full {
            self.next_admission = now + INTERVAL_WHEN_FULL;
            self.forget_middle(size);
        }
        self.states.insert(new, (state, size));
        self.total_size += size;
        Ok(if self.newest().0 == new {
            Applied::Newest
        } else {
            Applied::Ignored
        })
    }

    /// Frees at least one state and at least `size` bytes. They are taken from the middle, since
    /// the peer builds on the oldest state or on a recent one.
    fn forget_middle(&mut self, size: usize) {
        let goal = self.total_size.saturating_sub(size);
        while self.states.len() > 2
            && let Some(&middle) = self.states.keys().nth(self.states.len() / 2)
            && let Some((_, freed)) = self.states.remove(&middle)
        {
            self.total_size -= freed;
            if self.total_size <= goal {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Text;

    impl RemoteObject for Text {
        type State = Vec<u8>;

        fn initial_state(&self) -> Vec<u8> {
            Vec::new()
        }

        fn apply(&mut self, base: &Vec<u8>, diff: &[u8]) -> Result<Vec<u8>, Malformed> {
            Ok([base, diff].concat())
        }

        fn can_apply(&self, diff: &[u8], _: bool) -> bool {
            diff != b"refused"
        }

        fn memory_size(state: &Vec<u8>) -> usize {
            (state.len() / 10) << 20
        }
    }

    fn instruction(old: u64, new: u64, throwaway: u64, diff: &str) -> Instruction {
        let [old, new, throwaway] = [old, new, throwaway].map(StateNumber);
        Instruction {
            old,
            new,
            throwaway,
            diff: diff.into(),
            ..Instruction::default()
        }
    }

    #[test]
    fn builds_on_any_state_that_it_holds() {
        let mut remote = Text;
        let mut receiver = Receiver::new(&remote);
        for (instruction, applied) in [
            (instruction(1, 2, 0, "b"), Applied::Ignored),
            (instruction(0, 2, 0, "ab"), Applied::Newest),
            (instruction(0, 1, 0, "a"), Applied::Ignored),
            (instruction(0, 2, 0, "ab"), Applied::Duplicate),
            (instruction(1, 3, 99, "bc"), Applied::Newest),
            (instruction(0, 4, 0, "abcd"), Applied::Ignored),
        ] {
            assert_eq!(
                receiver.apply(Time::ZERO, &mut remote, &instruction),
                Ok(applied)
            );
        }
        assert_eq!(receiver.newest(), (StateNumber(3), &b"abc".to_vec()));
    }

    #[test]
    fn a_diff_that_is_turned_down_makes_no_state() {
        let mut receiver = Receiver::new(&Text);
        let applied = receiver.apply(Time::ZERO, &mut Text, &instruction(0, 1, 0, "refused"));
        assert_eq!(
            (applied, receiver.newest().0),
            (Ok(Applied::Ignored), StateNumber(0))
        );
    }

    #[test]
    fn holds_a_bounded_number_and_size_of_states_yet_keeps_moving() {
        for (diff, held) in [
            ("light", MAX_STATES),
            ("a mebibyte", UNMEASURED_STATES + 256),
        ] {
            let mut remote = Text;
            let mut receiver = Receiver::new(&remote);
            for new in 1..3000 {
                let now = Time::ZERO + Duration::from_secs(new);
                receiver
                    .apply(now, &mut remote, &instruction(0, new, 0, diff))
                    .unwrap();
            }
            assert_eq!(receiver.states.len(), held);
            assert!(receiver.newest().0 >= StateNumber(3000 - 15));
        }
    }
}
