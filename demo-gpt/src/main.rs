#[global_allocator]
static ALLOCATOR: gpt_formats::bounds::Bounded = gpt_formats::bounds::Bounded;

fn main() -> std::process::ExitCode {
    demo_gpt::commands::main()
}
