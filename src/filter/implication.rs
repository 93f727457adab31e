//! What can be told of a filter from its text alone. Every answer errs toward "cannot tell".

use super::Node;
use super::comparison::Test;

/// The parts that must all hold.
fn conditions(node: &Node) -> Vec<&Node> {
    match node {
        Node::All(nodes) => nodes.iter().flat_map(conditions).collect(),
        other => vec![other],
    }
}

/// The field and the test of a comparison that is not negated.
fn demand(node: &Node) -> Option<(&'static str, &Test)> {
    match node {
        Node::Test { field, test, negated: false, .. } => Some((field.name, test)),
        _ => None,
    }
}

pub(super) fn implies(narrow: &Node, wide: &Node) -> bool {
    match (narrow, wide) {
        (Node::Any(nodes), _) => nodes.iter().all(|node| implies(node, wide)),
        (_, Node::All(nodes)) => nodes.iter().all(|node| implies(narrow, node)),
        (_, Node::Any(nodes)) => nodes.iter().any(|node| implies(narrow, node)),
        (Node::All(nodes), _) => nodes.iter().any(|node| implies(node, wide)),
        // Only the same plain test, since a field that is absent fails a test and its negation alike.
        (Node::Not(narrow), Node::Not(wide)) if demand(narrow).and(demand(wide)).is_some() => {
            implies(narrow, wide) && implies(wide, narrow)
        }
        (
            Node::Test { field, test, negated, .. },
            Node::Test { field: other_field, test: other, negated: other_negated, .. },
        ) if (field.name, negated) == (other_field.name, other_negated) => match negated {
            false => test.is_within(other),
            true => other.is_within(test),
        },
        _ => false,
    }
}

pub(super) fn contradiction(root: &Node, fields: &[&str]) -> Option<&'static str> {
    let demands: Vec<_> = (conditions(root).into_iter().filter_map(demand))
        .filter(|(field, _)| fields.contains(field))
        .collect();
    let clashes = |(field, test): &&(&str, &Test)| {
        demands.iter().any(|(other_field, other)| field == other_field && test.excludes(other))
    };
    demands.iter().find(clashes).map(|(field, _)| *field)
}

impl Test {
    /// Whether every value that passes this passes `other`.
    fn is_within(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Present) => true,
            (Self::Within(own), Self::Within(other)) => own.iter().all(|own| {
                other.iter().any(|other| other.contains(own.start()) && other.contains(own.end()))
            }),
            (Self::Texts(own), Self::Texts(other)) => own.iter().all(|own| {
                let is_matched = |text| other.iter().any(|other| other.matches(text));
                other.contains(own) || own.exact().is_some_and(is_matched)
            }),
            (Self::Addresses(own), Self::Addresses(other)) => {
                own.iter().all(|own| other.iter().any(|other| other.covers(own)))
            }
            _ => false,
        }
    }

    /// Whether no value passes both.
    fn excludes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Within(own), Self::Within(other)) => own.iter().all(|own| {
                other.iter().all(|other| own.end() < other.start() || other.end() < own.start())
            }),
            (Self::Texts(own), Self::Texts(other)) => own.iter().all(|own| {
                own.exact().is_some_and(|text| !other.iter().any(|other| other.matches(text)))
            }),
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::filter::Filter;

    fn filter(text: &str) -> Filter {
        text.parse().unwrap()
    }

    #[test]
    fn a_narrower_filter_implies_a_wider_one_and_not_the_reverse() {
        for (narrow, wide) in [
            ("lun == 1 && initiator == a", "lun in {0..3}"),
            ("initiator == 'x:a'", "initiator == 'x:*' || lun == 2"),
            ("lun == 1 || lun == 2", "lun < 3"),
            ("from == 10.1.0.0/16", "from == 10.0.0.0/8"),
            ("route == a", "route"),
            ("initiator != 'x:*'", "initiator != 'x:a'"),
        ] {
            assert!(filter(narrow).implies(&filter(wide)), "{narrow}");
            assert!(!filter(wide).implies(&filter(narrow)), "{wide}");
        }
    }

    #[test]
    fn two_values_of_one_field_contradict_each_other() {
        let found = |text| filter(text).contradiction(&["lun", "route"]);
        assert_eq!(found("lun == 1 && (route == a && lun == 2)"), Some("lun"));
        assert_eq!(found("route == a && route == 'b*'"), Some("route"));
        for possible in
            ["lun > 1 && lun < 3", "lun == 1 || lun == 2", "route == ab && route == 'a*'"]
        {
            assert_eq!(found(possible), None, "{possible}");
        }
    }
}
