//! Near misses, for errors about names.

/// Comparing costs the product of the lengths, and no one mistypes a name this long.
const LONGEST: usize = 200;
/// A name under the first length is one slip from too many others. From the second, it may have two slips.
const SHORTEST_MISTYPED: usize = 3;
const SHORTEST_WITH_TWO_SLIPS: usize = 8;

/// Functions of other SQL systems that are a slip away from one of ours, but mean something else.
const OTHER_FUNCTIONS: &str = "acosd acosh asind asinh atan2d atand atanh bin cosd cosh cot covar_pop \
    covar_samp epoch_ns epoch_us ilike_escape isnull lag last lead log1p mad make_timestamptz map mid mode \
    row sem sind sinh strptime tand tanh wavg";

/// Whether `wrong` could be a slip of the fingers for `known`. Both are in lower case.
fn is_mistyped(wrong: &str, known: &str) -> bool {
    let length = wrong.chars().count();
    let edits = strsim::damerau_levenshtein(wrong, known);
    if length >= SHORTEST_WITH_TWO_SLIPS {
        return edits <= 2;
    }
    // With another first letter, a short word is another word: "cost" is not a slip for "host".
    let is_other_word = wrong.chars().next() != known.chars().next()
        && wrong.chars().skip(1).eq(known.chars().skip(1));
    edits == 0 || (edits == 1 && length >= SHORTEST_MISTYPED && !is_other_word)
}

/// Whether `part` is the start of `whole`, or some of the words that underscores divide it into.
fn is_part(part: &str, whole: &str) -> bool {
    let is_words = format!("_{whole}_").contains(&format!("_{part}_"));
    (part.len() >= SHORTEST_MISTYPED && is_words)
        || (part.len() > SHORTEST_MISTYPED && whole.starts_with(part))
}

fn nearest<'a>(
    wrong: &str,
    candidates: impl IntoIterator<Item = &'a str>,
    is_near: impl Fn(&str, &str) -> bool,
) -> String {
    let wrong = wrong.to_lowercase();
    let distance = |candidate: &'a str| {
        let known = candidate.to_lowercase();
        is_near(&wrong, &known).then(|| (strsim::damerau_levenshtein(&wrong, &known), candidate))
    };
    let comparable =
        candidates.into_iter().filter(|candidate| candidate.len().max(wrong.len()) <= LONGEST);
    let nearest = comparable.filter_map(distance).min_by_key(|(edits, _)| *edits);
    nearest.map_or(String::new(), |(_, name)| format!("; did you mean {name:?}?"))
}

/// `; did you mean "x"?` for the nearest candidate, or nothing if none is near.
pub fn did_you_mean<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    nearest(wrong, candidates, |wrong, known| {
        is_mistyped(wrong, known) || is_part(wrong, known) || is_part(known, wrong)
    })
}

/// As [`did_you_mean`], for a function. Sharing a word does not make two functions alike, so only a slip counts.
pub fn did_you_mean_function<'a>(wrong: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    if OTHER_FUNCTIONS.split(' ').any(|other| other.eq_ignore_ascii_case(wrong)) {
        return String::new();
    }
    nearest(wrong, names, is_mistyped)
}
