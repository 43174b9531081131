type Decay = { beta: number } | { half_life: number };

/** What `src/settings.rs` reads. */
interface RunSettings {
  optimizer: { kind: string; lr: number; first_moment: Decay; second_moment: Decay; weight_decay: number };
  batchSize: number;
  tokens: number;
}

/** News of a run, once it has seen so many tokens. */
interface Progress {
  tokens: number;
  loss?: number;
  tokensPerSecond?: number;
  heldOutLoss?: number;
  sample?: string;
}

interface RecipeColumn {
  batchSize: number;
  lr: number;
  beta1: number;
  beta2: number;
  t2: number;
  weightDecay: number;
}

/** What a worker can be asked. */
interface Jobs {
  /** The WebGPU adapter, or null if there is none. */
  adapter(): Promise<{ name: string; isSoftware: boolean } | null>;
  /** Resolves to the best held-out loss if the run overfitted and was stopped. */
  train(settings: RunSettings, text: Uint8Array, onGpu: boolean): Promise<Point | null>;
  replay(line: string, onGpu: boolean): Promise<string>;
  shaders(): Promise<{ name: string; code: string }[]>;
  /** Each point of the path holds the quartiles of x and of y. */
  toy(snr: number, steps: number, lr: number, momentum: number): Promise<{ loss: number; path: number[][][] }>;
  convert(given: Record<string, number>): Promise<{ from: RecipeColumn; to: RecipeColumn; isRaised: boolean }>;
}

type Reply = { progress: Progress } | { result: unknown } | { error: string };

type Point = [number, number];

interface Window {
  smallbatch: {
    /** Resolves to the line that `replay` prints for this one, with f32 weights. */
    replay(line: string, backend?: "cpu" | "wgpu"): Promise<string>;
    shaders: Jobs["shaders"];
  };
}
