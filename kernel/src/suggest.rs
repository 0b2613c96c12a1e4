//! Near misses, for errors about names.

/// `; did you mean "x"?` for the nearest candidate, or nothing if none is near.
pub fn did_you_mean<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    /// Comparing costs the product of the lengths, and no one mistypes a name this long.
    const LONGEST: usize = 200;
    let wrong = wrong.to_lowercase();
    let distance = |candidate: &'a str| {
        let known = candidate.to_lowercase();
        let edits = strsim::damerau_levenshtein(&wrong, &known);
        let is_part =
            wrong.len().min(known.len()) >= 3 && (known.contains(&wrong) || wrong.contains(&known));
        (edits <= wrong.len().div_ceil(3) && edits < known.len() || is_part)
            .then_some((edits, candidate))
    };
    let comparable =
        candidates.into_iter().filter(|candidate| candidate.len().max(wrong.len()) <= LONGEST);
    let nearest = comparable.filter_map(distance).min_by_key(|(edits, _)| *edits);
    nearest.map_or(String::new(), |(_, name)| format!("; did you mean {name:?}?"))
}
