//! What a few keys would do on one machine, for porcupine to compare histories with.

use porcupine_rs::Model;

pub const KEYS: usize = 3;

/// No two writes store the same number. `None` is an absent key.
pub type Value = Option<u64>;
pub type State = [Value; KEYS];

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Get {
        key: usize,
    },
    GetAll,
    Put {
        key: usize,
        value: Value,
    },
    Swap {
        key: usize,
        expected: Value,
        value: Value,
    },
    /// Tests one key, and writes the two others.
    Batch {
        tested: usize,
        expected: Value,
        value: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Found(Value),
    FoundAll(State),
    Applied,
    Mismatch(Value),
    ConditionFailed,
}

impl Call {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Get { .. } | Self::GetAll)
    }

    fn apply(self, state: &mut State) -> Answer {
        match self {
            Self::Get { key } => return Answer::Found(state[key]),
            Self::GetAll => return Answer::FoundAll(*state),
            Self::Swap { key, expected, .. } if state[key] != expected => {
                return Answer::Mismatch(state[key]);
            }
            Self::Batch { tested, expected, .. } if state[tested] != expected => {
                return Answer::ConditionFailed;
            }
            Self::Put { key, value } | Self::Swap { key, value, .. } => state[key] = value,
            Self::Batch { tested, expected, value } => {
                *state = [Some(value); KEYS];
                state[tested] = expected;
            }
        }
        Answer::Applied
    }
}

#[derive(Clone, Debug)]
pub struct Registers;

impl Model for Registers {
    type State = State;
    /// A write with no answer never returns. The checker may then put it at any later point, and
    /// at the very end if it did not happen.
    type Op = (Call, Option<Answer>);
    type Metadata = ();

    fn init() -> State {
        [None; KEYS]
    }

    fn step(state: &State, &(call, answer): &Self::Op) -> (bool, State) {
        let mut next = *state;
        let right = call.apply(&mut next);
        (answer.is_none_or(|answer| answer == right), next)
    }
}

#[test]
fn a_write_without_an_answer_may_happen_late_or_never_but_not_be_undone() {
    let accepts = |reads: &[Value]| {
        let operation = |call_time, return_time, op| porcupine_rs::Operation::<Registers> {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        };
        let mut history =
            vec![operation(0, i64::MAX, (Call::Put { key: 0, value: Some(1) }, None))];
        for (time, &found) in (1..).step_by(2).zip(reads) {
            let read = (Call::Get { key: 0 }, Some(Answer::Found(found)));
            history.push(operation(time, time + 1, read));
        }
        porcupine_rs::check_operations(&history)
    };
    assert!(accepts(&[None, None]) && accepts(&[None, Some(1)]));
    assert!(!accepts(&[Some(1), None]) && !accepts(&[Some(2)]));
}
