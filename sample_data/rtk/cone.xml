<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceOffsetX>1.5</SourceOffsetX>
    <ProjectionOffsetY>-2</ProjectionOffsetY>
  <Projection>
    <GantryAngle>10</GantryAngle>
    <SourceToIsocenterDistance>600</SourceToIsocenterDistance>
    <SourceToDetectorDistance>900</SourceToDetectorDistance>
    <SourceOffsetY>-2.5</SourceOffsetY>
    <ProjectionOffsetX>3</ProjectionOffsetX>
    <InPlaneAngle>4</InPlaneAngle>
    <OutOfPlaneAngle>20</OutOfPlaneAngle>
    <Matrix>
        -888.141320627999    -58.481649051472    133.368441984507                2250
          8.4236059660594   -843.492209039751   -313.767726434331               -1950
        0.163175911166535  -0.342020143325669   0.925416578398323                -600
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>130</GantryAngle>
    <SourceToIsocenterDistance>607</SourceToIsocenterDistance>
    <SourceToDetectorDistance>895</SourceToDetectorDistance>
    <SourceOffsetY>-1.5</SourceOffsetY>
    <ProjectionOffsetX>4</ProjectionOffsetX>
    <InPlaneAngle>5</InPlaneAngle>
    <OutOfPlaneAngle>5</OutOfPlaneAngle>
    <Matrix>
         565.989939784617   -77.4896701490822    688.971689609081                2860
        -109.286134679846   -888.245047344337   -10.1255436888663               -1646
         0.76312941273777 -0.0871557427476582  -0.640341608768797                -607
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <SourceToIsocenterDistance>614</SourceToIsocenterDistance>
    <SourceToDetectorDistance>890</SourceToDetectorDistance>
    <SourceOffsetY>-0.5</SourceOffsetY>
    <ProjectionOffsetX>5</ProjectionOffsetX>
    <InPlaneAngle>6</InPlaneAngle>
    <OutOfPlaneAngle>350</OutOfPlaneAngle>
    <Matrix>
           216.8123590301   -92.2247611442631   -858.253601451044                3484
        -173.967943632647   -871.416984791673    49.6975170890553               -1366
       -0.951251242564198    0.17364817766693  -0.254887002244179                -614
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
