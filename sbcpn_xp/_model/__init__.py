"""A block's quadratic model, and the objective along the step that it proposes."""
