use super::*;

/// What a file says of the node `n`, if it has it.
type Says = Option<bool>;
const SERVING: Says = Some(false);
const DRAINED: Says = Some(true);
const ABSENT: Says = None;

struct Member(DrainLog, Config);

fn file(says: Says) -> Config {
    let node = |name, port, drained| {
        format!(
            "[[node]]\nname = \"{name}\"\nlisten = \"127.0.0.1:{port}\"\nstore = \"/{name}\"\ncapacity = \"8MiB\"\ndrained = {drained}\n"
        )
    };
    let text = format!(
        "version = 1\nallow = [\"127.0.0.1\"]\n[[origin]]\nprefix = \"/\"\nurl = \"udp://127.0.0.1:1\"\n{}{}",
        node("other", 2, false),
        says.map(|drained| node("n", 3, drained))
            .unwrap_or_default()
    );
    Config::from_bytes(text.as_bytes()).unwrap()
}

impl Member {
    fn new(says: Says) -> Self {
        Self(DrainLog::default(), file(says))
    }

    fn told(mut self, drained: bool, stamp: u64) -> Self {
        self.0.record("n", drained, Stamp(stamp), &self.1).unwrap();
        self
    }

    fn reload(&mut self, says: Says) -> bool {
        let before = self.0.drains(&self.1);
        self.1 = file(says);
        self.0.follow(&before, &self.1);
        self.is_drained()
    }

    fn hear(&mut self, other: &Self) -> bool {
        self.0.merge(other.0.shared(), &self.1);
        self.is_drained()
    }

    fn is_drained(&self) -> bool {
        let config = self.0.drains(&self.1).over(&self.1.clone().into());
        (config.node_id("n")).is_some_and(|node| config.node(node).drained)
    }
}

fn drained() -> Member {
    Member::new(SERVING).told(true, 1)
}

#[test]
fn an_undo_beats_the_drain_in_either_order() {
    let mut undone = drained().told(false, 2);
    assert!(!undone.hear(&drained()) && !drained().hear(&undone));
    assert!(undone.0.record("n", true, Stamp(1), &undone.1).is_err());
    assert!(undone.reload(DRAINED), "the file rules again");
    assert!(Member::new(DRAINED).hear(&undone));
}

#[test]
fn a_drain_holds_while_a_file_that_settles_it_goes_round() {
    for settling in [DRAINED, ABSENT] {
        let (mut ahead, mut behind) = (drained(), drained());
        ahead.reload(settling);
        assert!(behind.hear(&ahead) && Member::new(SERVING).hear(&ahead));
        ahead.hear(&behind);
        assert!(!ahead.reload(SERVING) && !ahead.hear(&behind));
        assert!(!behind.hear(&ahead), "it missed both files");
    }
}

#[test]
fn a_member_with_a_stale_file_does_not_end_a_drain() {
    for stale in [DRAINED, ABSENT] {
        let mut late = Member::new(stale);
        late.hear(&drained());
        late.reload(stale);
        assert!(late.reload(SERVING) && drained().hear(&late));
    }
}

#[test]
fn a_member_that_joins_after_the_file_settled_a_drain_follows_the_file() {
    for settling in [DRAINED, ABSENT] {
        let (mut old, mut new) = (drained(), Member::new(settling));
        old.reload(settling);
        new.hear(&old);
        assert!(!new.reload(SERVING));
    }
}

#[test]
fn a_drain_saved_without_a_stamp_holds_but_does_not_spread() {
    let mut upgraded = Member::new(SERVING);
    upgraded.0.adopt(&Drains::from_iter([("n".into(), true)]));
    assert!(upgraded.is_drained() && !Member::new(SERVING).hear(&upgraded));
    assert!(!upgraded.hear(&Member::new(SERVING).told(false, 1)));
}

#[test]
fn another_members_log_is_taken_within_bounds() {
    let entry = |stamp| Entry {
        stamp: Stamp(stamp),
        drained: false,
        phase: Phase::Standing,
    };
    let mut theirs: BTreeMap<_, _> = (2..3000).map(|at| (format!("n{at}"), entry(at))).collect();
    theirs.extend([("n".into(), entry(u64::MAX)), ("x".repeat(64), entry(5000))]);
    let mut member = drained();
    assert!(member.hear(&Member(DrainLog(theirs), file(SERVING))));
    assert_eq!(member.0.0.len(), MAX_ABSENT + 1);
    let kept = ["n2", "n2999", &"x".repeat(64)].map(|node| member.0.stamp(node).is_some());
    assert_eq!(kept, [false, true, false]);
}
