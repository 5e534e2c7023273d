#[global_allocator]
static ALLOCATOR: bonafide::Allocator = bonafide::Allocator;

fn main() -> std::process::ExitCode {
    bonafide::run()
}
