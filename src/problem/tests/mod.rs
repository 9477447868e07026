use super::Problem;

#[test]
fn every_example_loads_and_is_described_under_its_title() {
    for example in Problem::examples() {
        let problem = Problem::example(example.name).unwrap();
        assert!(problem.describe().starts_with(&example.title));
    }
}
