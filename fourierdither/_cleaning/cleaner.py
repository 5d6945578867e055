class Cleaner:
    threshold=None
    def __init__(self, stack, runner): self.stack=stack; self.outlier_counts=[0]*len(stack.frames)
    def filled(self): return self.stack
    def reject(self,t): pass
    def outliers(self):
        import numpy as np
        return [np.zeros(f.data.shape,bool) for f in self.stack.frames]
