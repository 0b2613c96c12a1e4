//! Detects text that may hold a password, to keep it out of the history file and error messages.

/// Whether `text` may hold a password. The test prefers false alarms to misses, and does not parse
/// the text, because a mistyped statement can hold a password too.
pub fn may_hold_password(text: &str) -> bool {
    let text = text.to_lowercase();
    let is_set = |after: &str| {
        after.trim_start_matches(|c: char| c.is_whitespace() || c == '=').starts_with(['\'', '"'])
    };
    text.split("password").skip(1).any(is_set)
        || text.contains("attach") && text.matches('\'').count() > 2
        || (text.contains("://") || text.contains("attach"))
            && (text.contains('@') || text.contains("pass"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn mistyped_statements_count_too() {
        let secret = [
            "ATACH 'http://u:p@h' AS x",
            "PASSWORD\n'p');",
            "ATTACH 'h' AS x (pwd 'p')",
            "attach 'h' (PASSWORD p)",
        ];
        let harmless =
            ["ATTACH 'http://h' AS x (TYPE clickhouse)", "SELECT password FROM t WHERE a = 'b@c'"];
        assert!(secret.into_iter().all(super::may_hold_password));
        assert!(!harmless.into_iter().any(super::may_hold_password));
    }
}
