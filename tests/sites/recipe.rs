//! The blocks of code in docs/http-recipes.md.

pub(crate) fn page(name: &str) -> String {
    std::fs::read_to_string(testkit::checkout().join("docs").join(name)).unwrap()
}

/// The text under one heading.
pub(crate) struct Recipe(pub(crate) String);

impl Recipe {
    pub(crate) fn under(heading: &str) -> Self {
        let page = page("http-recipes.md");
        let (_, rest) = page.split_once(&format!("# {heading}\n")).expect(heading);
        Self(rest.split("\n## ").next().unwrap().into())
    }

    /// Its first block in `language`.
    pub(crate) fn block(&self, language: &str) -> &str {
        self.blocks(language).next().expect(language)
    }

    pub(crate) fn blocks(&self, language: &str) -> impl Iterator<Item = &str> {
        let fenced = self.0.split("```").skip(1).step_by(2);
        fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
    }

    /// The command in its prose that starts with `start`.
    pub(crate) fn quoted(&self, start: &str) -> &str {
        let mut pieces = self.0.split('`');
        pieces.find(|piece| piece.starts_with(start)).expect(start)
    }
}
