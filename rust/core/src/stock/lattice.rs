//! The stocks at which values and chances are held: the multiples of a step.

#[derive(Clone, Copy)]
pub struct Lattice {
    pub step: f64,
    pub nodes: usize,
}

impl Lattice {
    /// From zero to at least `top`. The step doubles until that takes no more than `most_nodes`.
    pub fn reaching(top: f64, mut step: f64, most_nodes: usize) -> Self {
        while top / step >= most_nodes as f64 {
            step *= 2.0;
        }
        Self { step, nodes: (top / step).ceil().max(1.0) as usize + 1 }
    }

    pub fn stock(&self, node: usize) -> f64 {
        node as f64 * self.step
    }

    pub fn top(&self) -> f64 {
        self.stock(self.nodes - 1)
    }

    /// A parabola with the lesser curvature of the two nodes, so that a kink makes no bump. Beyond the last, a line.
    pub fn interpolate(&self, values: &[f64], stock: f64) -> f64 {
        let (below, share) = self.place(stock);
        let line = values[below] + share * (values[below + 1] - values[below]);
        if below == 0 || below + 2 >= self.nodes {
            return line;
        }
        let [left, right] = [below, below + 1].map(|node| values[node - 1] - 2.0 * values[node] + values[node + 1]);
        let curvature = left.min(right).max(0.0) + left.max(right).min(0.0);
        line - share * (1.0 - share) / 2.0 * curvature
    }

    /// Add the chance of a stock to its two nodes, so that the mean stays.
    pub fn add(&self, chances: &mut [f64], stock: f64, chance: f64) {
        let (below, share) = self.place(stock.min(self.top()));
        chances[below] += (1.0 - share) * chance;
        chances[below + 1] += share * chance;
    }

    /// Move chance to zero stock until the mean is at most this. Sharing stocks between nodes can only raise it.
    pub fn hold_mean(&self, chances: &mut [f64], mean: f64) {
        let found: f64 = chances.iter().enumerate().map(|(node, chance)| chance * self.stock(node)).sum();
        if found > mean {
            chances.iter_mut().for_each(|chance| *chance *= mean / found);
        }
        chances[0] = (1.0 - chances[1..].iter().sum::<f64>()).max(0.0);
    }

    fn place(&self, stock: f64) -> (usize, f64) {
        let below = ((stock / self.step) as usize).min(self.nodes - 2);
        (below, stock / self.step - below as f64)
    }
}
