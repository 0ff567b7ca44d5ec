//! Finds the members whose secrets keep them from hearing each other.

use std::collections::BTreeMap;

use crate::Status;

const MAX_NAMES: usize = 10;

fn list<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names: Vec<_> = names.into_iter().take(MAX_NAMES + 1).collect();
    names
        .iter_mut()
        .skip(MAX_NAMES)
        .for_each(|last| *last = "others");
    names.join(", ")
}

pub(crate) fn find(statuses: &[&Status]) -> Vec<String> {
    let (mut senders, mut unproven) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
    for status in statuses {
        senders
            .entry(&status.secret.sends)
            .or_default()
            .push(&*status.name);
        // Those that give a status are judged by that.
        let is_silent = |name: &&String| statuses.iter().all(|other| other.name != **name);
        for name in status.report.unproven.iter().filter(is_silent) {
            unproven.entry(name).or_default().push(&*status.name);
        }
    }
    let mismatches = senders.into_iter().filter_map(|(secret, senders)| {
        let deaf = statuses
            .iter()
            .filter(|one| !one.secret.accepts.contains(secret));
        let (deaf, senders) = (list(deaf.map(|one| &*one.name)), list(senders));
        (!deaf.is_empty()).then(|| {
            format!("secrets differ: {secret:.8} is sent by {senders}, and not accepted by {deaf}")
        })
    });
    let refusals = unproven.into_iter().map(|(name, deaf)| {
        let deaf = list(deaf);
        format!("secrets differ: what comes from {name}'s address is not accepted by {deaf}")
    });
    mismatches.chain(refusals).collect()
}
