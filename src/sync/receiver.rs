//! The states that the peer has sent and may still build on.

use std::collections::BTreeMap;
use std::time::Duration;

use super::instruction::Instruction;
use super::{Malformed, Sink, StateNumber};
use crate::multipath::Time;

/// States pile up when our acknowledgements do not get through.
const MAX_STATES: usize = 1024;
const MAX_WEIGHT: usize = 256 << 20;

/// Weighing a screen costs more than a keystroke does, so it waits until this many are held.
const UNWEIGHED: usize = 4;

/// With that much held, one more is let in this often, to have a recent one to acknowledge.
const TRICKLE: Duration = Duration::from_secs(15);

/// What came of an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// It gave the newest state so far.
    Newest,
    /// It gave a state that is already held, so the peer may have missed our acknowledgement.
    Duplicate,
    /// It gave an older state, or could not be used.
    Ignored,
}

pub(super) struct Receiver<S: Sink> {
    /// Each with its weight. Never empty.
    states: BTreeMap<StateNumber, (S::Snapshot, usize)>,
    weight: usize,
    next_trickle: Time,
}

impl<S: Sink> Receiver<S> {
    pub(super) fn new(sink: &S) -> Self {
        Self {
            states: BTreeMap::from([(StateNumber::default(), (sink.initial(), 0))]),
            weight: 0,
            next_trickle: Time::ZERO,
        }
    }

    pub(super) fn newest(&self) -> (StateNumber, &S::Snapshot) {
        let (&number, (state, _)) = self
            .states
            .last_key_value()
            .expect("a state is always held");
        (number, state)
    }

    pub(super) fn apply(
        &mut self,
        now: Time,
        sink: &mut S,
        instruction: &Instruction,
    ) -> Result<Outcome, Malformed> {
        let &Instruction {
            old,
            new,
            throwaway,
            ref diff,
            ..
        } = instruction;
        if self.states.contains_key(&new) {
            return Ok(Outcome::Duplicate);
        }
        if !self.states.contains_key(&old) || new < old {
            return Ok(Outcome::Ignored);
        }
        while let Some(oldest) = self.states.first_entry()
            && *oldest.key() < throwaway.min(old)
        {
            self.weight -= oldest.remove().1;
        }

        let crowded = self.states.len() >= MAX_STATES || self.weight >= MAX_WEIGHT;
        let has_room =
            (diff.is_empty() || sink.is_ready()) && (!crowded || now >= self.next_trickle);
        if !has_room && new != StateNumber::FINAL {
            return Ok(Outcome::Ignored);
        }
        let state = sink.apply(&self.states[&old].0, diff)?;
        let weight = match self.states.len() {
            ..UNWEIGHED => 0,
            _ => S::memory_size(&state),
        };
        if crowded {
            self.next_trickle = now + TRICKLE;
            self.forget_middle(weight);
        }
        self.states.insert(new, (state, weight));
        self.weight += weight;
        Ok(if self.newest().0 == new {
            Outcome::Newest
        } else {
            Outcome::Ignored
        })
    }

    /// Frees one state, and more until they weigh `weight`. The peer builds on the oldest state or
    /// on a recent one.
    fn forget_middle(&mut self, weight: usize) {
        let goal = self.weight.saturating_sub(weight);
        while self.states.len() > 2
            && let Some(&middle) = self.states.keys().nth(self.states.len() / 2)
            && let Some((_, freed)) = self.states.remove(&middle)
        {
            self.weight -= freed;
            if self.weight <= goal {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Text {
        ready: bool,
    }

    impl Sink for Text {
        type Snapshot = Vec<u8>;

        fn initial(&self) -> Vec<u8> {
            Vec::new()
        }

        fn apply(&mut self, base: &Vec<u8>, diff: &[u8]) -> Result<Vec<u8>, Malformed> {
            Ok([base, diff].concat())
        }

        fn memory_size(state: &Vec<u8>) -> usize {
            (state.len() / 10) << 20
        }

        fn is_ready(&self) -> bool {
            self.ready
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
        let mut sink = Text { ready: true };
        let mut receiver = Receiver::new(&sink);
        for (instruction, outcome) in [
            (instruction(1, 2, 0, "b"), Outcome::Ignored),
            (instruction(0, 2, 0, "ab"), Outcome::Newest),
            (instruction(0, 1, 0, "a"), Outcome::Ignored),
            (instruction(0, 2, 0, "ab"), Outcome::Duplicate),
            (instruction(1, 3, 99, "bc"), Outcome::Newest),
            (instruction(0, 4, 0, "abcd"), Outcome::Ignored),
        ] {
            assert_eq!(
                receiver.apply(Time::ZERO, &mut sink, &instruction),
                Ok(outcome)
            );
        }
        assert_eq!(receiver.newest(), (StateNumber(3), &b"abc".to_vec()));
    }

    #[test]
    fn a_full_sink_takes_only_the_final_state() {
        let mut sink = Text { ready: false };
        let mut receiver = Receiver::new(&sink);
        let mut apply = |new| receiver.apply(Time::ZERO, &mut sink, &instruction(0, new, 0, "a"));
        assert_eq!(
            (apply(1), apply(u64::MAX)),
            (Ok(Outcome::Ignored), Ok(Outcome::Newest))
        );
    }

    #[test]
    fn holds_a_bounded_number_and_weight_of_states_yet_keeps_moving() {
        for (diff, held) in [("light", MAX_STATES), ("a mebibyte", UNWEIGHED + 256)] {
            let mut sink = Text { ready: true };
            let mut receiver = Receiver::new(&sink);
            for new in 1..3000 {
                let now = Time::ZERO + Duration::from_secs(new);
                receiver
                    .apply(now, &mut sink, &instruction(0, new, 0, diff))
                    .unwrap();
            }
            assert_eq!(receiver.states.len(), held);
            assert!(receiver.newest().0 >= StateNumber(3000 - 15));
        }
    }
}
