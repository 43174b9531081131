use optim_core::{Adam, Shape, State, Step};
use optim_wgpu::Gpu;

fn main() -> Result<(), optim_wgpu::Error> {
    let (adam, mut gpu) = (Adam::default(), Gpu::open()?); // or Gpu::new(&device, &queue)
    let (mut weights, gradient) = (gpu.upload(&[1.0_f32; 6])?, gpu.upload(&[0.5_f32; 6])?);
    let mut state = State::new(&mut gpu, adam, Shape::matrix(2, 3)?)?;

    adam.step(&mut gpu, &mut state, &mut weights, &gradient, Step::new(0.1, 512)?)?;
    gpu.submit()?;
    let stepped: Vec<f32> = gpu.download(&weights)?;
    assert!((stepped[0] - 0.9).abs() < 1e-6);
    Ok(())
}
