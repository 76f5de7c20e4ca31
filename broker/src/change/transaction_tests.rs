//! One change with a party of every kind, played through with a failure at each step.

use super::*;

const SWAPPED: usize = 0;
const ADDED: usize = 1;
const RENAMED: usize = 2;
const REMOVED: usize = 3;

fn parties() -> Vec<Party> {
    let starts = |plugin: &str| Role::Starts { plugin: plugin.into(), save: true };
    let party = |name: &str, old: Option<&str>, role| Party {
        name: name.into(),
        old_plugin: old.map(String::from),
        running: old.is_some(),
        role,
    };
    vec![
        party("swapped", Some("a"), starts("a")),
        party("added", None, starts("b")),
        party("renamed", Some("b"), Role::Leaves { early: true }),
        party("removed", Some("c"), Role::Leaves { early: false }),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    /// The action is never answered.
    Silence,
    /// It is answered with a refusal, where it has one.
    Refusal,
    /// The execution that it is for fails.
    Fault,
    Abort,
}

/// Plays the change through, with `mishap` at the action numbered `at`. Gives every action.
fn play(expendable: bool, at: usize, mishap: Mishap) -> Vec<String> {
    let (mut now, mut done) = (Time(0), Vec::new());
    let mut transaction = Transaction::new(parties(), expendable, now);
    loop {
        if transaction.is_draining() && (done.len() <= at || mishap != Mishap::Silence) {
            transaction.handle(Event::Drained);
        }
        let Some(action) = transaction.poll(now) else {
            let deadline = transaction.deadline().expect("it waits for nothing that can come");
            assert!(deadline > now, "{done:?}");
            now = deadline;
            continue;
        };
        let mishap = Some(mishap).filter(|_| done.len() == at);
        done.push(format!("{action:?}"));
        if mishap == Some(Mishap::Abort) {
            transaction.handle(Event::Abort { error: Error::ShuttingDown, hurry: false });
        }
        let event = match (action, mishap) {
            (Action::Finish(_), _) => return done,
            (Action::Remove, _) => Event::Destroyed(Vec::new()),
            (Action::DestroyCandidates(parties), _) => Event::Destroyed(parties),
            (Action::Commit | Action::Resume(_), _) | (_, Some(Mishap::Silence)) => continue,
            (Action::Start(_), Some(Mishap::Refusal | Mishap::Fault)) => {
                Event::CandidateFailed(refused!("no"))
            }
            (Action::Start(party), _) => Event::Started(party),
            (Action::Hold { party, .. } | Action::ShutDown(party), Some(Mishap::Fault)) => {
                done.push(format!("failed {party}"));
                Event::OldFailed(party, "no".into())
            }
            (Action::Hold { party, .. }, Some(Mishap::Refusal)) => {
                Event::Held(party, Err("no".into()))
            }
            (Action::Hold { party, .. }, _) => Event::Held(party, Ok(())),
            (Action::ShutDown(party), _) => Event::ShutDown(party),
        };
        transaction.handle(event);
    }
}

#[test]
fn without_a_failure_the_old_are_held_first_and_those_that_leave_are_closed_last() {
    let expected = [
        "Hold { party: 0, save: true }",
        "Hold { party: 2, save: false }",
        "Start(0)",
        "Start(1)",
        "Commit",
        "ShutDown(2)",
        "ShutDown(3)",
        "Hold { party: 3, save: false }",
        "Remove",
        "Finish(Ok(()))",
    ];
    assert_eq!(play(false, usize::MAX, Mishap::Silence), expected);
}

#[test]
fn a_failure_at_any_step_leaves_all_or_nothing() {
    for at in 0..10 {
        for mishap in [Mishap::Silence, Mishap::Refusal, Mishap::Fault, Mishap::Abort] {
            let done = play(false, at, mishap);
            let place = |action: String| done.iter().position(|other| *other == action);
            let context = format!("{mishap:?} at {at}: {done:?}");
            let committed = place("Commit".into()).is_some();
            assert_eq!(committed, at >= 4, "{context}");
            assert_eq!(committed, done.last().unwrap() == "Finish(Ok(()))", "{context}");
            assert_eq!(committed, place("Remove".into()).is_some(), "{context}");
            for (old, rival) in [(SWAPPED, SWAPPED), (RENAMED, ADDED)] {
                let destroyed = place(format!("DestroyCandidates([{rival}])"));
                let resumed = place(format!("Resume({old})"));
                let failed = place(format!("failed {old}")).is_some();
                assert_eq!(destroyed.is_some(), !committed, "{context}");
                assert_eq!(resumed.is_some(), !committed && !failed, "{context}");
                assert!(resumed.is_none() || resumed > destroyed, "{context}");
            }
            assert_eq!(place(format!("ShutDown({REMOVED})")).is_some(), committed, "{context}");
        }
    }
}

#[test]
fn an_error_names_the_instance_and_the_cause() {
    for (at, mishap, words) in [
        (0, Mishap::Silence, "`swapped` did not quiesce within 5 s"),
        (0, Mishap::Refusal, "`swapped` cannot hand over: no"),
        (1, Mishap::Fault, "`renamed` failed meanwhile: no"),
        (3, Mishap::Silence, "`added` did not start within 10 s"),
    ] {
        let last = play(false, at, mishap).pop().unwrap();
        assert!(last.contains(words), "{last}");
    }
}

#[test]
fn a_restart_goes_on_without_the_old_execution() {
    for mishap in [Mishap::Silence, Mishap::Fault] {
        assert_eq!(play(true, 0, mishap).last().unwrap(), "Finish(Ok(()))");
    }
}

#[test]
fn a_candidate_that_does_not_end_keeps_only_its_own_kind_waiting_and_never_the_stop() {
    let mut transaction = Transaction::new(parties(), false, Time(0));
    let drain = |transaction: &mut Transaction, now| -> Vec<String> {
        std::iter::from_fn(|| transaction.poll(now)).map(|action| format!("{action:?}")).collect()
    };
    transaction.handle(Event::Abort { error: Error::Stale, hurry: false });
    drain(&mut transaction, Time(0));
    transaction.handle(Event::Destroyed(vec![SWAPPED]));
    assert_eq!(drain(&mut transaction, Time(u64::MAX / 2)), ["Resume(0)"]);
    transaction.handle(Event::Abort { error: Error::Stale, hurry: true });
    assert!(drain(&mut transaction, Time(0)).is_empty());
    assert_eq!(drain(&mut transaction, Time(0) + HURRIED_UNDO), ["Resume(2)"]);
    transaction.handle(Event::Destroyed(vec![ADDED]));
    assert_eq!(drain(&mut transaction, Time(0) + HURRIED_UNDO), ["Finish(Err(Stale))"]);
}
